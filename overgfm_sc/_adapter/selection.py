"""The cells and features that a user names."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._text import without_version
from .modalities import as_array, in_order, listing
from .names import feature_names
from .stored.slots import StoredView


def select(names: pd.Index, chosen: Any, argument: str) -> np.ndarray:
    """Positions from None, names, a mask, positions or a slice."""
    if chosen is None:
        return np.arange(len(names))
    if isinstance(chosen, pd.Series) and pd.api.types.is_bool_dtype(chosen):
        chosen = in_order(chosen, names, f"`{argument}`")
    chosen = (
        chosen
        if isinstance(chosen, slice)
        else as_array(chosen, f"`{argument}`", "Pass one flat list.").ravel()
    )
    if isinstance(chosen, slice) or chosen.dtype.kind in "biu":
        try:
            return np.arange(len(names))[chosen]
        except (IndexError, TypeError) as error:
            raise InputError(f"`{argument}` does not fit the {len(names):,} {argument}: {error}.") from error
    if unknown := [name for name in chosen.tolist() if name not in names]:
        raise InputError(
            f"`{argument}` names {listing(unknown, 5)}: not among the {argument}. Check the names."
        )
    return names.get_indexer_for(pd.Index(chosen))


def feature_rows(stored: StoredView, chosen: Any, gene_symbols: str | None) -> np.ndarray:
    """Rows of var. A name may also be the row's own, or its Ensembl id in another version."""
    own, names = stored.modality.adata.var_names, feature_names(stored.modality.adata.var, gene_symbols)
    if isinstance(chosen, slice) or as_array(chosen, "`features`", "Pass one flat list.").dtype.kind in "biu":
        return select(own, chosen, "features")
    wanted = np.asarray(chosen).ravel().tolist()
    if not all(name in names for name in wanted):
        spelt = {
            without_version(str(name)): shown
            for name, shown in [*zip(own, names, strict=True), *zip(names, names, strict=True)]
        }
        wanted = [name if name in names else spelt.get(without_version(str(name)), name) for name in wanted]
    rows = select(names, wanted, "features")
    # A gene and an antibody can share a name.
    return rows[np.isin(rows, stored.columns) | ~names[rows].isin(stored.features)]
