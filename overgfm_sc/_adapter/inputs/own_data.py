"""A fitted object's own counts and design, read again for what is computed after the fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._errors import InputError
from ...core.batches.alignment import batch_levels
from ...core.data.design import Design
from ...core.execution.threads import Pool
from ..modalities import listing
from ..options import SizeFactors
from ..stored.record import Recipe
from ..stored.slots import SHARE_SUFFIX, StoredFit
from .covariates import column_names, repeat_design
from .layers import Search
from .query import fitted_size_factors, read_paired
from .reading import Input


def own_design(fit: StoredFit) -> Design:
    columns = fit.record.columns
    design, unseen = repeat_design(fit.data, columns, fit.record.recipes[0].name)
    if design is None or unseen.any():
        raise InputError(
            f"obs no longer holds the batches of the fit in {[own.name for own in columns]}. Restore them, "
            "or fit again."
        )
    return design


def kept_columns(fit: StoredFit, keep_effects: bool | str | Sequence[str] | None) -> np.ndarray:
    """A mask over the fit's batch and covariate columns."""
    names = [column.name for column in fit.record.columns]
    if keep_effects is None or isinstance(keep_effects, bool | np.bool_):
        return np.full(len(names), bool(keep_effects))
    if unknown := [name for name in column_names(keep_effects) if name not in names]:
        raise InputError(
            f"`keep_effects` names {listing(unknown)}, which the fit has no effect for. Choose among its "
            f"batches and covariates: {listing(names)}."
        )
    return np.array([name in column_names(keep_effects) for name in names], bool)


class Restored(NamedTuple):
    """Cells with some of their effects put back."""

    factors: np.ndarray
    #: Cells x terms. It multiplies the effects as `stored.effects.whole_effects` gives them.
    design: sparse.csr_array | None


def with_effects(fit: StoredFit, rows: np.ndarray, kept: np.ndarray) -> Restored:
    factors, record = fit.factors[rows], fit.record
    if not (kept.any() and len(rows)):
        return Restored(factors, None)
    design = own_design(fit).take(rows)
    if (alignment := record.alignment) is not None:
        levels = batch_levels(design)
        shares = alignment.shares(record.basis.inverse().factors(factors, np.float32), levels)
        is_kept = kept[[column.kind == "batch" for column in record.columns]]
        for own in (own for own, wanted in zip(levels, is_kept, strict=True) if wanted):
            # The effects hold a batch's mean shift already.
            factors = (
                factors + (alignment.shift(shares, [own]) - alignment.mean_shifts[own]) @ record.basis.matrix
            )
    return Restored(factors, design.without(list(~kept)).matrix)


class OwnCounts(NamedTuple):
    """The counts of a fitted object's own cells."""

    input: Input
    #: For each row of var, its position in the input, or -1.
    positions: np.ndarray
    #: Each of the container's cells' size factor, and whether it has any count.
    sizes: np.ndarray
    is_filled: np.ndarray
    #: For each row of var: whether some batch did not measure it.
    is_partial: np.ndarray


def own_counts(
    fit: StoredFit, recipe: Recipe, search: Search, size_factors: SizeFactors, pool: Pool
) -> OwnCounts:
    part = replace(fit.modality(recipe), kind=recipe.kind, features=fit.mask(recipe))
    found, _, positions = read_paired(part, fit, recipe, search, None, pool)
    if (sizes := fitted_size_factors(found, fit, recipe, positions, size_factors, pool)) is None:
        sizes = np.ones(fit.data.n_obs)
    is_partial = np.zeros(len(positions), bool)
    if recipe.depth == "totals":
        is_partial = np.isnan(fit.var(recipe, SHARE_SUFFIX))
    return OwnCounts(found, positions, sizes, found.scan.totals > 0, is_partial)
