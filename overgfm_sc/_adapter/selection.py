"""The cells and features that a user names."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._text import without_version
from .modalities import Frame, as_array, in_order, listing
from .names import feature_names


def select(names: pd.Index, chosen: Any, argument: str) -> np.ndarray:
    """Return positions, from None, names, a mask, positions or a slice."""
    if chosen is None:
        return np.arange(len(names))
    if isinstance(chosen, pd.Series) and pd.api.types.is_bool_dtype(chosen):
        chosen = in_order(chosen, names, f"`{argument}`")
    if not isinstance(chosen, slice):
        chosen = as_array(chosen, f"`{argument}`", "Pass one flat list.").ravel()
    if isinstance(chosen, slice) or chosen.dtype.kind in "biu":
        try:
            return np.arange(len(names))[chosen]
        except (IndexError, TypeError) as error:
            raise InputError(f"`{argument}` does not fit the {len(names):,} {argument}: {error}.") from error
    unknown = [name for name in chosen.tolist() if name not in names]
    if unknown:
        raise InputError(
            f"`{argument}` names {listing(unknown, 5)}: not among the {argument}. Check the names."
        )
    return names.get_indexer_for(pd.Index(chosen))


def feature_rows(var: Frame, fitted_rows: np.ndarray, chosen: Any, gene_symbols: str | None) -> np.ndarray:
    """Return rows of var. A name may be a symbol, a var_name, or an Ensembl id in another version."""
    if isinstance(chosen, slice) or as_array(chosen, "`features`", "Pass one flat list.").dtype.kind in "biu":
        return select(var.index, chosen, "features")
    shown = feature_names(var, gene_symbols)
    wanted = np.asarray(chosen).ravel().tolist()
    if not all(name in shown for name in wanted):
        spellings = [*zip(var.index, shown, strict=True), *zip(shown, shown, strict=True)]
        shown_for = {without_version(str(spelling)): name for spelling, name in spellings}
        wanted = [
            name if name in shown else shown_for.get(without_version(str(name)), name) for name in wanted
        ]
    rows = select(shown, wanted, "features")
    # A gene and an antibody can share a name, and then the fitted one is meant.
    return rows[np.isin(rows, fitted_rows) | ~shown[rows].isin(shown[fitted_rows])]
