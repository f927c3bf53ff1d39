"""`get.denoised`."""

from collections.abc import Sequence
from dataclasses import replace
from types import EllipsisType

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scanpy import logging
from scipy.special import expit

from .._adapter.accessors import takes_accessors
from .._adapter.inputs import own_data
from .._adapter.inputs.layers import Search
from .._adapter.inputs.own_data import Restored, kept_columns, with_effects
from .._adapter.modalities import Data, listing
from .._adapter.names import feature_names
from .._adapter.options import SizeFactors
from .._adapter.selection import feature_rows, select
from .._adapter.stored.effects import whole_effects
from .._adapter.stored.slots import MOST_COUNTS_SUFFIX, StoredFit, StoredView
from .._errors import InputError
from ..core.execution.passes import over_cells
from ..core.execution.threads import thread_pool
from ..core.fitted.expected import expected_counts, own_factor


def _predictor(fit: StoredFit, view: StoredView, cells: Restored) -> np.ndarray:
    values = cells.factors @ view.loadings.T + view.intercepts
    return values if cells.design is None else values + cells.design @ whole_effects(fit.record, view).T


def _means(fit: StoredFit, view: StoredView, cells: Restored) -> np.ndarray:
    values = _predictor(fit, view, cells)
    if view.name != "counts":
        return expit(values) if view.name == "binary" else values
    values += view.dispersions / 2
    if (found := fit.linear_view(view)) is not None:
        linear, below_cap = found
        crossover = (fit.spreads(linear) + 1e-30) / (fit.spreads(view) + 1e-30) / below_cap
        return expected_counts(values, _predictor(fit, linear, cells) / below_cap, crossover)
    if fit.version > 1:  # alone, exp() of a linear term overshoots in the few cells at a factor's far end
        values = np.minimum(values, np.log(fit.var(view.recipe, MOST_COUNTS_SUFFIX)[view.columns]))
    return np.exp(values)


def _own_factors(
    fit: StoredFit,
    view: StoredView,
    rows: np.ndarray,
    means: np.ndarray,
    layer: str | None,
    sizes: SizeFactors,
) -> np.ndarray:
    """By how much each cell's own count changes `means`, which hold all its effects."""
    factors, (cells, back) = np.ones_like(means), np.unique(rows, return_inverse=True)
    with thread_pool(None) as pool:
        for recipe in (own for own in fit.record.recipes if own.name == view.recipe.name):
            if len(rows) and (is_own := fit.mask(recipe)[view.columns]).any():
                found = own_data.own_counts(fit, recipe, Search(layer), sizes, pool)
                columns = np.flatnonzero(is_own & ((found.positions >= 0) & ~found.is_partial)[view.columns])
                source = found.input.source.only(found.positions[view.columns[columns]])
                has = found.is_filled[cells]
                source = replace(source, rows=cells[has] if source.rows is None else source.rows[cells[has]])
                counts = np.zeros((len(cells), len(columns)), np.float32)
                if has.any() and len(columns):
                    counts[has] = np.vstack(
                        over_cells(lambda own: [own.matrices[0].toarray()], [source], [], None, pool)
                    )
                depths = (found.sizes * found.is_filled)[rows, None]
                factors[:, columns] = own_factor(
                    counts[back], depths * means[:, columns], view.dispersions[columns]
                )
    return factors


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
    stored = fit.expression_view(modality, view)
    names = feature_names(stored.modality.adata.var, gene_symbols)
    rows = select(data.obs_names, cells, "cells")
    chosen = stored.columns if features is None else feature_rows(stored, features, gene_symbols)
    columns = pd.Index(stored.columns).get_indexer(pd.Index(chosen))
    if (columns < 0).any():
        raise InputError(
            f"{listing(names[chosen[columns < 0]], 5)}: not fitted. Include them in `mask_var` and fit again."
        )
    if own_counts and stored.name != "counts":
        raise InputError(
            f"`own_counts` is for expected counts, not the view {stored.name!r}. Pass view='counts'."
        )
    stored, kept = stored.only(columns), kept_columns(fit, keep_effects)
    if keep_effects is None and len(kept):
        logging.warning(
            f"These values leave out the effects of {listing(own.name for own in fit.record.columns)}. Pass "
            "keep_effects=True, or a column's name, to keep them; or False to confirm."
        )
    if stored.name == "counts" and fit.record.method != "paper" and fit.linear_view(stored) is None:
        logging.warning(
            "This fit's expected counts can overshoot in a few cells. To mend that, run og.tl.overgfm "
            "again with the default views."
        )
    values = _means(fit, stored, with_effects(fit, rows, kept))
    if own_counts:
        own = values if kept.all() else _means(fit, stored, with_effects(fit, rows, kept | True))
        values = values * _own_factors(fit, stored, rows, own, layer, size_factors)
    return pd.DataFrame(values, index=data.obs_names[rows], columns=names[chosen])
