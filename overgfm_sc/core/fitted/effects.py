"""The effects of batches and covariates on each feature, with their sampling variances.

An effect's variance is that of one cell's value, times the design's error variance for its term. The effects
of one term are then shrunk towards zero by a prior that all the features set together.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..execution.threads import Pool
from ..numerics import shrinkage
from .columns import Contrast, contrasts_of
from .model import FittedModality, FittedModel, FittedView

#: Where the cap of "norm" leaves less than this share of a feature's counts, it also hides part of an effect.
LEAST_BELOW_CAP = 0.95
#: A term with a larger error variance has no cells in the modality, since even one cell would give 1.
UNKNOWN_VARIANCE = 100
#: A fit stores its effects' priors if it has at most this many terms. Each takes some milliseconds.
MOST_STORED_PRIORS = 64
#: Keeps a variance, or the share of the cells outside a level, above zero.
_LEAST_POSITIVE = 1e-12
#: A level without cells counts as this share of them, which makes its half count overwhelm its mean.
_LEAST_LEVEL_SHARE = 1e-9


def whole_effects(model: FittedModel, view: FittedView) -> np.ndarray:
    """Return features x terms: the view's effects, with each batch's mean shift in the factors added.

    A batch that holds others gets their mean effect. A numeric covariate's is for a standard deviation.
    """
    effects = view.effects.astype(float)
    if model.alignment is not None:
        shifts = (model.alignment.mean_shifts - model.alignment.absorbed) @ model.basis.matrix
        is_batch = [column.is_batch for column in model.columns for _ in column.terms]
        effects[:, is_batch] += view.loadings @ shifts.T
    for contrast in reversed(contrasts_of(model.columns)):
        if contrast.within is not None:
            mean_effect = effects[:, contrast.terms] @ contrast.shares
            effects[:, contrast.within] += mean_effect
            effects[:, contrast.terms] -= mean_effect[:, None]
    return effects


def _among_known(contrast: Contrast, is_unknown: np.ndarray) -> Contrast:
    """Give no share in a modality's means to the levels whose cells all lack it."""
    if not len(contrast.shares):
        return contrast
    shares = contrast.shares.copy()
    shares[contrast.n_baselines :][is_unknown[contrast.terms]] = 0
    return contrast._replace(shares=shares / shares.sum()) if shares.any() else contrast


def _log_fold_changes(
    model: FittedModel, linear: FittedView, error_variances: np.ndarray, contrasts: Sequence[Contrast]
) -> tuple[np.ndarray, np.ndarray]:
    """Turn effects on the linear scale into logs of ratios of means. Also return one cell's variance there.

    At the mean m, a cell's variance over m^2 is c / m + d, where c is the part that counting gives, and d the
    overdispersion. The overall mean and variance give both. A numeric covariate's effect is its slope over
    the overall mean.
    """
    effects = whole_effects(model, linear)
    by_level = [contrast for contrast in contrasts if len(contrast.shares)]
    overall = linear.intercepts.copy()
    for contrast in by_level:
        if contrast.within is None:
            overall += effects[:, contrast.terms] @ contrast.shares[contrast.n_baselines :]
    overall = np.maximum(overall, error_variances.min() / 2)[:, None]
    variance = (linear.dispersions + model.spreads(linear) ** 2)[:, None]
    counting = np.minimum(variance / overall, 1)
    excess = np.maximum(variance / overall**2 - counting / overall, _LEAST_POSITIVE)

    changes = effects / overall
    cell_variances = np.tile(excess + counting / overall, effects.shape[1])
    term_means = np.zeros_like(effects)
    for contrast in by_level:
        terms, shares, within = contrast
        with_terms = slice(contrast.n_baselines, None)
        means = np.pad(effects[:, terms], ((0, 0), (contrast.n_baselines, 0)))
        centre = overall if within is None else term_means[:, [within]]
        means += centre - means @ shares[:, None]
        term_means[:, terms] = means[:, with_terms]

        # Half a count in all of a level's cells keeps the log of an empty level finite.
        term_shares = shares[with_terms]
        share_of_one_cell = np.min(error_variances[terms] * term_shares, where=term_shares > 0, initial=1)
        means = np.maximum(means, 0) + share_of_one_cell / np.maximum(shares, _LEAST_LEVEL_SHARE) / 2
        logs = np.log(means)
        noise = counting / means
        if contrast.is_batch:  # each level is compared with the mean of all
            changes[:, terms] = logs - logs @ shares[:, None]
            of_others = (noise @ shares[:, None] - shares * noise) / np.maximum(1 - shares, _LEAST_POSITIVE)
            cell_variances[:, terms] = excess + (1 - shares) * noise + shares * np.maximum(of_others, 0)
        else:  # each level is compared with the first
            changes[:, terms] = logs[:, 1:] - logs[:, :1]
            in_pair = shares[1:] / (shares[1:] + shares[0])
            cell_variances[:, terms] = excess + (1 - in_pair) * noise[:, 1:] + in_pair * noise[:, :1]
    return changes, cell_variances


class Effects(NamedTuple):
    """Features x terms: estimates and their sampling variances, NaN for a level that lacks the modality."""

    values: np.ndarray
    variances: np.ndarray
    #: Features x 1: the size of an effect that is as large as 1 on a log scale, for which the prior is made.
    unit: np.ndarray

    def _in_units(self, term: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a mask of the features whose effect is known, and their effects and variances in units."""
        is_known = ~np.isnan(self.values[:, term])
        unit = self.unit[is_known, 0]
        return is_known, self.values[is_known, term] / unit, self.variances[is_known, term] / unit**2

    def prior(self, term: int) -> np.ndarray:
        """Learn the weights of one term's prior from these features."""
        is_known, values, variances = self._in_units(term)
        if not is_known.any():
            return np.full(len(shrinkage.PRIOR_VARIANCES), np.nan, np.float32)
        return shrinkage.mixture_weights(values, variances)

    def shrunk(self, priors: np.ndarray | None) -> "Effects":
        """Return posterior means and variances, under these priors or else under those that it sets."""
        posterior = Effects(self.values.copy(), self.variances.copy(), self.unit)
        for term in range(self.values.shape[1]):
            is_known, values, variances = self._in_units(term)
            if is_known.any():
                weights = self.prior(term) if priors is None else priors[term]
                means, deviations = shrinkage.shrink(values, variances, weights)
                posterior.values[is_known, term] = means * self.unit[is_known, 0]
                posterior.variances[is_known, term] = (deviations * self.unit[is_known, 0]) ** 2
        return posterior


def estimate_effects(model: FittedModel, modality: FittedModality, view: FittedView) -> Effects:
    """Return the unshrunk effects in one view of a modality that has `error_variances`."""
    assert modality.error_variances is not None
    error_variances = modality.error_variances
    is_unknown = error_variances > UNKNOWN_VARIANCE
    contrasts = [_among_known(contrast, is_unknown) for contrast in contrasts_of(model.columns)]
    effects = whole_effects(model, view)
    term_variances = error_variances.copy()
    for contrast in contrasts:
        if contrast.is_batch:
            # A batch is compared with a mean that holds its cells, which takes their share off its variance.
            effects[:, contrast.terms] -= effects[:, contrast.terms] @ contrast.shares[:, None]
            term_variances[contrast.terms] *= np.maximum(1 - contrast.shares, _LEAST_POSITIVE)

    cell_variances = (view.dispersions + model.spreads(view) ** 2)[:, None]
    unit = np.ones_like(cell_variances)
    if view.family == "poisson":
        cell_variances += np.exp(-view.intercepts - view.dispersions / 2)[:, None]
    elif view.family == "binomial":
        cell_variances += 1 / (expit(view.intercepts) * expit(-view.intercepts))[:, None]
    else:
        unit = np.sqrt(cell_variances)

    linear = modality.linear_view(view)
    if linear is not None and linear.below_cap is not None:
        # A ratio of means is unbiased, and all the cells that the fit learnt from give it.
        changes, of_changes = _log_fold_changes(model, linear, error_variances, contrasts)
        takes_ratio = ((linear.below_cap > LEAST_BELOW_CAP) & view.loadings.any(axis=1))[:, None]
        effects = np.where(takes_ratio, changes, effects)
        cell_variances = np.where(takes_ratio, of_changes, cell_variances)
    variances = cell_variances * term_variances
    effects[:, is_unknown] = variances[:, is_unknown] = np.nan
    return Effects(effects, variances, unit)


def stored_priors(views: Sequence[tuple[FittedModality, FittedView]]) -> list[np.ndarray] | None:
    """Return the priors that the fit has learnt for these views, or None unless it has them all."""
    priors = [
        modality.effect_priors
        for modality, view in views
        if modality.effect_priors is not None and view.name == modality.expression_view
    ]
    return priors if len(priors) == len(views) else None


def effects_in(
    model: FittedModel, views: Sequence[tuple[FittedModality, FittedView]], *, shrink: bool
) -> Effects:
    """Stack the effects in some modalities' views. Without stored priors, these features together set one."""
    estimates = [estimate_effects(model, modality, view) for modality, view in views]
    priors = stored_priors(views)
    if shrink and priors is not None:
        estimates = [effects.shrunk(prior) for effects, prior in zip(estimates, priors, strict=True)]
    stacked = Effects(*(np.vstack(arrays) for arrays in zip(*estimates, strict=True)))
    return stacked.shrunk(None) if shrink and priors is None else stacked


def effect_priors(model: FittedModel, modality: FittedModality, pool: Pool) -> np.ndarray | None:
    """Learn each term's prior in the default view, so that any subset of features is shrunk alike."""
    if modality.error_variances is None or len(modality.error_variances) > MOST_STORED_PRIORS:
        return None
    view = modality.views[modality.expression_view]
    effects = estimate_effects(model, modality, view.take(shrinkage.learning_rows(len(view.features))))
    terms = range(len(modality.error_variances))
    return np.array(list(pool.in_order(partial(effects.prior, term) for term in terms)))
