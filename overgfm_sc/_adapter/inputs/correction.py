"""From a fitted object to one modality's corrected counts."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import InputError, warn
from ...core.data.design import Design
from ...core.downstream.correction import (
    Strata,
    corrected_counts,
    correction_states,
    removed_by_default,
    split_states,
    state_shares,
    weighted_logs,
)
from ...core.execution.threads import Pool
from ...core.fitted.count_matrix import CountMatrix
from ...core.fitted.model import FittedModality, FittedModel, StateMoments
from .. import logging
from ..stored.fit import StoredFit
from .own_data import kept_columns

#: A subset is corrected towards the fit's cells once this share of its cells would have to change their batch
#: to restore the fit's mix of batches. Short of that, its own cells give nearly the same means, and without
#: the error of the sample that a large fit learns from.
LEAST_CHANGE_IN_MIX = 0.05
#: So is a subset with less than this share of the cells' weights that the fit summed, whatever its mix.
SMALL_SUBSET_SHARE = 0.5
#: numba's generator takes seeds below this.
_SEED_LIMIT = 2**32 - 1


def removed_columns(fit: StoredFit, keep_effects: str | Sequence[str] | None) -> np.ndarray:
    """Return a mask of the fit's columns whose effects are to be removed."""
    model = fit.model
    if model.alignment is None:
        raise InputError("This fit has no batches to correct. Run og.tl.overgfm with `batch_key` first.")
    is_removed = np.array([column.is_batch for column in model.columns]) & ~kept_columns(fit, keep_effects)
    if not is_removed.any():
        raise InputError(
            "`keep_effects` names every batch column, which leaves nothing to correct. Name fewer."
        )
    is_spared = is_removed & model.spared_columns()
    for column in compress(model.columns, is_spared):
        logging.warning(f"The batches in {column.name!r} show no technical effect, so their counts stay.")
    return is_removed & ~is_spared


def has_other_mix(model: FittedModel, design: Design, is_removed: np.ndarray) -> bool:
    """Whether these cells are a subset with another mix of the batches to remove than the fit's."""
    for column, variable in compress(zip(model.columns, design.variables, strict=True), is_removed):
        sizes = np.bincount(variable.values, minlength=variable.width)
        in_fit = np.array(column.sizes)
        if not len(in_fit):  # releases before 0.3.0 do not say, so only a lost batch shows
            in_fit = np.where(sizes > 0, sizes, sizes.max())
        change = np.abs(sizes / np.maximum(sizes.sum(), 1) - in_fit / np.maximum(in_fit.sum(), 1)).sum() / 2
        if sizes.sum() < in_fit.sum() and change > LEAST_CHANGE_IN_MIX:
            return True
    return False


def _is_small_subset(modality: FittedModality, n_cells: int) -> bool:
    """Whether the fit's sums rest on so many more cells that they give the better means."""
    moments = modality.state_moments
    return moments is not None and n_cells < SMALL_SUBSET_SHARE * moments.masses[:, 0].sum()


def _moments_of_all(modality: FittedModality, counts: CountMatrix, states: np.ndarray) -> StateMoments | None:
    """Return the fit's sums for these states and the matrix's features, with NaN for features without any."""
    moments = modality.state_moments
    if moments is None:
        return None
    rows = pd.Index(modality.first_view.features).get_indexer(pd.Index(counts.features))
    sums, squares = (np.where(rows >= 0, values[states][:, rows], np.nan) for values in moments[1:])
    return StateMoments(moments.masses[states], sums, squares)


def _cell_seeds(model: FittedModel, names: pd.Index, seed: int) -> np.ndarray:
    """Seed each cell by its name, so that it gets the same draws in any subset of the cells.

    A fit that stored no states keeps the seeds by position that it has always had.
    """
    first = int(np.random.default_rng(seed).integers(_SEED_LIMIT))
    if model.correction_states is None or not names.is_unique:
        return (np.arange(len(names)) + first) % _SEED_LIMIT
    numbers = pd.util.hash_array(np.asarray(names, object), categorize=False) % _SEED_LIMIT
    return (numbers.astype(np.int64) + first) % _SEED_LIMIT


def corrected_modality(
    fit: StoredFit,
    modality: FittedModality,
    counts: CountMatrix,
    features: np.ndarray,
    design: Design,
    is_removed: np.ndarray,
    seed: int,
    pool: Pool,
) -> sparse.csr_array:
    """Return the cells of the modality's own AnnData x `features`, which are positions in `counts`."""
    model = fit.model
    source = counts.source
    cells = np.flatnonzero(source.present)
    if source.rows is not None:
        cells = cells[np.argsort(source.rows[cells])]
    is_cell = fit.fitted_cells & (np.asarray(counts.depths) > 0)
    if not counts.scan.totals[is_cell].any() and not modality.is_cut:
        raise InputError(f"{source.name} has no counts. Pass the `layer` that holds them.")

    factors = fit.factors[cells]
    states = model.correction_states
    if modality.state_moments is None:
        states = correction_states(factors[is_cell[cells]])
    cell_design = design.take(cells)
    shares = split_states(state_shares(states, factors), cell_design, is_removed)

    of_all = None
    as_they_are = ~np.asarray(counts.counted)[features]
    is_mixed_otherwise = has_other_mix(model, design.take(fit.fitted_cells), is_removed)
    is_split_as_in_fit = np.array_equal(is_removed, removed_by_default(model))
    if is_split_as_in_fit and (is_mixed_otherwise or _is_small_subset(modality, int(is_cell.sum()))):
        of_all = _moments_of_all(modality, counts, np.unique(shares.indices))
    if not is_mixed_otherwise:
        # The subset's own cells can stand in for the fit's, and do so where that left features out.
        if of_all is not None and np.isnan(of_all.sums[0, features[~as_they_are]]).any():
            of_all = None
    else:
        if of_all is None:
            warn(
                f"The cells of {source.name} have another mix of batches than the fit had, so they are "
                "corrected only towards each other, and one batch alone stays as it is. Run og.tl.correct "
                "before you subset the cells."
            )
        else:
            lacks_target = np.isnan(of_all.sums[0, features]) & ~as_they_are
            as_they_are |= lacks_target
            if lacks_target.any():
                warn(
                    f"{lacks_target.sum():,} features of {source.name} stay as they are: `mask_var` left "
                    "them out of the fit, so it does not know them in the batches that are gone. Run "
                    "og.tl.correct before you subset the cells."
                )
    return corrected_counts(
        source=replace(source, rows=None),
        logs=weighted_logs(counts, is_cell).take(cells),
        strata=Strata.of(shares, cell_design, is_removed),
        of_all=of_all,
        features=features,
        as_they_are=as_they_are,
        seeds=_cell_seeds(model, fit.data.obs_names[cells], seed),
        pool=pool,
    )
