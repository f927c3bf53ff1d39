"""`get.coefficients`."""

import numpy as np
import pandas as pd
from scanpy import logging
from scipy.special import expit

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.stored.effects import contrasts_of, terms_of, whole_effects
from .._adapter.stored.slots import StoredFit, StoredView
from .._errors import InputError
from ..core.fitted.effects import centred_variances, log_fold_changes, without_terms
from ..core.numerics import shrinkage

#: Where the cap of "norm" leaves less of a feature's counts, it also hides part of an effect.
LEAST_BELOW_CAP = 0.95
#: A term with a larger error variance has no cells in the modality.
UNKNOWN = 100


def _estimates(
    fit: StoredFit, view: StoredView, error_variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The effects, and their sampling variances."""
    effects = whole_effects(fit.record, view)
    contrasts = without_terms(contrasts_of(fit.record), error_variances > UNKNOWN)
    for own in (own for own in contrasts if own.is_batch):
        effects[:, own.terms] -= effects[:, own.terms] @ own.shares[:, None]
    per_cell = view.dispersions + fit.spreads(view) ** 2
    if view.name == "counts":
        per_cell += np.exp(-view.intercepts - view.dispersions / 2)
    elif view.name == "binary":
        per_cell += 1 / (expit(view.intercepts) * expit(-view.intercepts))
    per_cell = per_cell[:, None]
    if (found := fit.linear_view(view)) is not None:
        # A ratio of means is unbiased, and all the cells that the fit learnt from give it.
        linear, is_whole = found[0], found[1][:, None] > LEAST_BELOW_CAP
        variances = linear.dispersions + fit.spreads(linear) ** 2
        changes, of_changes = log_fold_changes(
            linear.intercepts, whole_effects(fit.record, linear), variances, error_variances, contrasts
        )
        is_whole &= view.loadings.any(axis=1, keepdims=True)
        effects, per_cell = np.where(is_whole, changes, effects), np.where(is_whole, of_changes, per_cell)
    return effects, per_cell * centred_variances(error_variances, contrasts)


@takes_accessors
def coefficients(
    data: Data,
    *,
    shrink: bool = True,
    standard_errors: bool = False,
    view: str | None = None,
    modality: str | None = None,
    gene_symbols: str | None = None,
    key: str | None = None,
) -> pd.DataFrame:
    """Each fitted feature's batch and covariate effects on the view's linear predictor.

    A numeric covariate's is per unit of its column. A categorical covariate's are against its first
    level. A batch's is against the average cell, and is the mean over its cell types.

    Effects are shrunk by a prior that all the object's features set, so that one with a handful of counts
    does not rank high.
    The errors take cells as independent. **Cells are not replicates**: an effect that is clear
    in these samples may be absent from the next donor. To test a condition, sum the raw counts by sample.

    With several batch columns, a cell's effect is the sum of those of its levels. Where one column is nested
    in another, a study gets the mean effect over its cells, and each sample its departure from that
    mean. Where columns are only partly crossed, what the data cannot assign to either is split between them,
    so read their sum.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm` with `batch_key` or `covariates`.
    shrink
        False gives the plain estimates.
    standard_errors
        Return the effects' standard errors in their place; with `shrink`, posterior standard deviations.
        Those of two batches' difference add up, if there are only the two.
    view
        By default ``"counts"``, whose effects are natural-log fold changes, else the first view.
    modality
        By default the RNA, or else the one with the most views.
    gene_symbols
        A column of var that holds the names to show, as in scanpy.
    key
        The fit's `key_added`.

    Returns
    -------
    Features x terms, named ``column`` or ``column[level]``. NaN for a level that lacks the modality.

    Notes
    -----
    The effects on counts are ratios of means, and their prior follows Stephens (2017). A batch's effect is
    adjusted for its mix of cell types, which makes a very large one less exact than its error says. For such
    effects, fit the column as a covariate.
    """
    fit = StoredFit(data, key, gene_symbols)
    columns, error_variances = fit.record.columns, fit.record.error_variances
    if not columns:
        raise InputError("This fit has no coefficients. Fit with `batch_key` or `covariates`.")
    stored = fit.expression_view(modality, view)
    if error_variances is None:
        if standard_errors:
            raise InputError(
                "An earlier release made this fit, and stored no errors. Run og.tl.overgfm again."
            )
        if shrink:
            logging.warning(
                "An earlier release made this fit, so its effects are not shrunk. Run og.tl.overgfm again."
            )
        values = whole_effects(fit.record, stored)
    else:
        kin = [
            own.name == stored.recipe.name and stored.recipe.kind in ("", own.kind)
            for own in fit.record.recipes
        ]
        effects, variances = _estimates(fit, stored, error_variances := error_variances[kin.index(True)])
        errors = np.sqrt(variances)
        # The prior is for a log scale. Other values are measured by their own spread.
        is_log = stored.name in ("counts", "binary")
        unit = 1 if is_log else np.sqrt(stored.dispersions + fit.spreads(stored) ** 2)
        for k in range(effects.shape[1]) if shrink else ():
            shrunk = shrinkage.shrink(effects[:, k] / unit, variances[:, k] / unit**2)
            effects[:, k], errors[:, k] = np.multiply(shrunk, unit)
        values = np.where(error_variances > UNKNOWN, np.nan, errors if standard_errors else effects)
    values /= np.repeat([column.scale for column in columns], [len(column.terms) for column in columns])
    return pd.DataFrame(values, index=stored.features, columns=terms_of(fit.record))
