"""`get.denoised`."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from .._adapter.modalities import Data, as_array, in_order, listing
from .._adapter.names import feature_names
from .._adapter.stored.slots import MOST_COUNTS_SUFFIX, StoredFit, StoredView
from .._errors import InputError
from .._text import without_version


def _select(names: pd.Index, chosen: Any, argument: str) -> np.ndarray:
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


def _features(stored: StoredView, names: pd.Index, chosen: Any) -> np.ndarray:
    """Rows of var. A name may also be the row's own, or its Ensembl id in another version."""
    own = stored.modality.adata.var_names
    if isinstance(chosen, slice) or as_array(chosen, "`features`", "Pass one flat list.").dtype.kind in "biu":
        return _select(own, chosen, "features")
    wanted = np.asarray(chosen).ravel().tolist()
    if not all(name in names for name in wanted):
        spelt = {
            without_version(str(name)): shown
            for name, shown in [*zip(own, names, strict=True), *zip(names, names, strict=True)]
        }
        wanted = [name if name in names else spelt.get(without_version(str(name)), name) for name in wanted]
    rows = _select(names, wanted, "features")
    # A gene and an antibody can share a name.
    return rows[np.isin(rows, stored.columns) | ~names[rows].isin(stored.features)]


def denoised(
    data: Data,
    features: ArrayLike | None = None,
    cells: ArrayLike | slice | None = None,
    *,
    view: str | None = None,
    modality: str | None = None,
    gene_symbols: str | None = None,
    key: str | None = None,
) -> pd.DataFrame:
    """What the model expects of each cell at the median depth, without batch and covariate effects.

    It needs only a cell's factors, so it serves for a modality that the cell lacks too. The result is
    dense: choose features and cells on large data.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm`.
    features
        Names of fitted features, or a mask or positions in var. By default all that were fitted.
    cells
        Names, a mask, positions or a slice. By default all.
    view
        ``"counts"`` gives expected counts, capped at what the feature's largest count would be worth in a
        shallow cell. ``"binary"`` gives the probability of any count, and the others their own scale.
        By default ``"counts"`` if it was fitted, else the first view.
    modality
        By default the RNA, or else the one with the most views.
    gene_symbols
        A column of var that holds the names to match and show, as in scanpy.
    key
        The fit's `key_added`.

    Returns
    -------
    Cells x features.
    """
    fit = StoredFit(data, key, gene_symbols)
    stored = fit.expression_view(modality, view)
    names = feature_names(stored.modality.adata.var, gene_symbols)
    rows = _select(data.obs_names, cells, "cells")
    chosen = stored.columns if features is None else _features(stored, names, features)
    columns = pd.Index(stored.columns).get_indexer(pd.Index(chosen))
    if (columns < 0).any():
        raise InputError(
            f"{listing(names[chosen[columns < 0]], 5)}: not fitted. Include them in `mask_var` and fit again."
        )
    values = fit.factors[rows] @ stored.loadings[columns].T + stored.intercepts[columns]
    if stored.name == "counts":
        values += stored.dispersions[columns] / 2
        if fit.version > 1:  # exp() of a linear term overshoots in the few cells at a factor's far end
            values = np.minimum(values, np.log(fit.var(stored.recipe, MOST_COUNTS_SUFFIX)[chosen]))
        values = np.exp(values)
    elif stored.name == "binary":
        values = expit(values)
    return pd.DataFrame(values, index=data.obs_names[rows], columns=names[chosen])
