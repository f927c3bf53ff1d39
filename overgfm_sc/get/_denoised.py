"""The table of what the model expects of each cell."""

from collections.abc import Sequence
from types import EllipsisType

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._adapter import logging
from .._adapter.accessors import takes_accessors
from .._adapter.inputs.own_data import kept_columns, observed_counts, own_design
from .._adapter.modalities import Data, listing
from .._adapter.names import feature_names
from .._adapter.selection import feature_rows, select
from .._adapter.stored.fit import StoredFit
from .._errors import InputError
from ..core.data.memory_limit import available_bytes, in_gigabytes
from ..core.fitted.expected import expected_blocks


def _empty_result(n_cells: int, n_features: int) -> np.ndarray:
    needed = np.dtype(float).itemsize * n_cells * n_features
    available = available_bytes()
    if needed > available:
        raise InputError(
            f"The values of {n_cells:,} cells x {n_features:,} features need {in_gigabytes(needed)}, and "
            f"{in_gigabytes(available)} are free. Choose fewer with `features` or `cells`."
        )
    return np.empty((n_cells, n_features))


@takes_accessors
def denoised(
    data: Data,
    features: ArrayLike | None = None,
    cells: ArrayLike | slice | None = None,
    *,
    view: str | None = None,
    own_counts: bool = False,
    keep_effects: bool | str | Sequence[str] | None = None,
    modality: str | None = None,
    layer: str | None = None,
    size_factors: str | ArrayLike | EllipsisType | None = ...,
    gene_symbols: str | None = None,
    key: str | None = None,
) -> pd.DataFrame:
    """What the model expects of each cell at the median depth, by default without its batch and covariates.

    It needs only a cell's factors, so it serves for a modality that the cell lacks too. The result is
    dense, and is refused if it cannot fit in memory: choose features and cells on large data.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm`.
    features
        Names of fitted features, or a mask or positions in var. By default all that were fitted.
    cells
        Names, a mask, positions or a slice. By default all.
    view
        ``"counts"`` gives expected counts, ``"binary"`` the probability of any count, and the others their
        own scale. By default ``"counts"`` if it was fitted, else the first view.
    own_counts
        Give the posterior mean, which also draws on the cell's own count of the feature. That restores what
        the factors miss, at the price of some noise. It reads the counts, and is for ``view="counts"``.
        It leaves alone the features that some batch did not measure.
    keep_effects
        True gives each cell the effects of its own batches and covariates, and names of obs columns only
        theirs. Keep a condition's, or the treatment is erased. False removes all, and so does the default,
        which says so.
    modality
        By default the RNA, or else the one with the most views.
    layer, size_factors
        For `own_counts`, as in :func:`overgfm_sc.tl.project`; by default as in the fit.
    gene_symbols
        A column of var that holds the names to match and show, as in scanpy.
    key
        The fit's `key_added`.

    Returns
    -------
    Cells x features.
    """
    fit = StoredFit(data, key, gene_symbols)
    model = fit.model
    views = fit.expression_views(modality, view)
    first_modality, first_view = views[0]
    var = fit.holder(first_modality).adata.var
    names = feature_names(var, gene_symbols)
    rows = select(data.obs_names, cells, "cells")
    with_loadings = np.sort(np.concatenate([fitted.features for _, fitted in views]))
    chosen = with_loadings if features is None else feature_rows(var, with_loadings, features, gene_symbols)
    unfitted = chosen[~np.isin(chosen, with_loadings)]
    if len(unfitted):
        raise InputError(
            f"{listing(names[unfitted], 5)}: not fitted. Include them in `mask_var` and fit again."
        )
    if own_counts and first_view.name != "counts":
        raise InputError(
            f"`own_counts` is for expected counts, not the view {first_view.name!r}. Pass view='counts'."
        )
    kept = kept_columns(fit, keep_effects)
    if keep_effects is None and model.columns:
        logging.warning(
            f"These values leave out the effects of {listing(column.name for column in model.columns)}. Pass "
            "keep_effects=True, or a column's name, to keep them; or False to confirm."
        )
    if first_view.name == "counts" and model.method != "paper" and not first_modality.has_linear_view:
        logging.warning(
            "This fit's expected counts can overshoot in a few cells. To mend that, run og.tl.overgfm "
            "again with the default views."
        )
    factors = fit.factors[rows]
    needs_design = len(rows) > 0 and bool(kept.any() or (own_counts and model.columns))
    design = own_design(fit).take(rows) if needs_design else None

    values = _empty_result(len(rows), len(chosen))
    for fitted_modality, fitted in views:
        columns = np.flatnonzero(np.isin(chosen, fitted.features))
        if not (len(columns) and len(rows)):
            continue
        fitted = fitted.take(fitted.rows_of(chosen[columns]))
        observed = None
        if own_counts:
            observed = observed_counts(fit, fitted_modality, rows, fitted.features, layer, size_factors)
        for block, expected in expected_blocks(
            model, fitted_modality, fitted, factors, design, kept, observed
        ):
            values[block, slice(None) if len(columns) == len(chosen) else columns] = expected
    return pd.DataFrame(values, index=data.obs_names[rows], columns=names[chosen], copy=False)
