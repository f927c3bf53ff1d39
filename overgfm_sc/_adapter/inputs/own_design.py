"""The batches and covariates of a fitted object's own cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._errors import InputError
from ...core.data.design import Design
from ...core.integration.alignment import batch_levels
from ..modalities import listing
from ..stored.slots import StoredFit
from .covariates import column_names, repeat_design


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
