"""The variational EM's start: each view regressed on the first factors, and put on its family's scale."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy.special import logit

from ..data.views import View
from ..execution.cells import Cells
from ..likelihood.binomial import BERNOULLI_DISPERSION
from ..likelihood.parameters import MAX_DISPERSION, MIN_DISPERSION, Parameters
from ..linear.baseline import LOG_NOISE_FLOOR, NOISE_FLOOR, Baseline
from ..linear.landmarks import LEAST_FOLD, Landmarks
from ..linear.regression import Regression, regress
from .priors import Shrinkage
from .settings import Settings

Start: TypeAlias = tuple[Parameters, Shrinkage]


def _start_gaussian(view: View, regression: Regression, own: Parameters) -> np.ndarray:
    """Fill in the view's rows, and return their first dispersions."""
    base, floor = regression.baseline, LOG_NOISE_FLOOR if view.transform == "log1p" else NOISE_FLOOR
    own.low[:], own.high[:] = np.outer((floor, 4.0), base.variance)
    own.loadings[:], known = regression.coefficients(regression.loadings)
    own.intercepts[:], own.slopes[:], own.effects[:] = known[0], known[1], known[2:].T
    left = base.residual_variance - np.square(regression.loadings).sum(axis=1)
    return np.clip(left, 2 * own.low, own.high / 2)


def _start_counts(view: View, regression: Regression, own: Parameters, landmarks: Landmarks) -> np.ndarray:
    """The same from the linearised values: their fits at the landmarks are regressed on the link's scale."""
    own.low[:], own.high[:] = 0, MAX_DISPERSION
    base, (loadings, known) = regression.baseline, regression.coefficients(regression.loadings)
    linear = np.column_stack([loadings, known[0], known[2:].T])
    least = 0.5 / base.n_cells / (1 if view.trials is None else view.trials)
    low, high = LEAST_FOLD * np.maximum(base.mean, least), 1 - LEAST_FOLD * np.maximum(1 - base.mean, least)
    for rows in landmarks.tiles(np.arange(len(linear))):
        fitted = np.maximum(landmarks.predict(linear[rows]), low[rows].astype(np.float32))
        if view.family == "poisson":
            links = fitted + np.log(-np.expm1(-fitted))
        else:
            links = logit(np.minimum(fitted, high[rows]))
        own.loadings[rows], own.intercepts[rows, None], own.effects[rows] = np.hsplit(
            landmarks.regress(links), [own.n_comps, own.n_comps + 1]
        )
    return np.full(len(base.mean), view.first_dispersion)


def _start_view(view: View, regression: Regression, own: Parameters, landmarks: Landmarks) -> None:
    if view.family == "gaussian":
        lam = _start_gaussian(view, regression, own)
    else:
        lam = _start_counts(view, regression, own, landmarks)
    own.logits[:] = logit((lam - own.low) / (own.high - own.low))
    if view.weight_is_precision:
        own.low[:] = own.high[:] = lam
        own.weight[:] *= lam
    if view.trials is not None:
        own.low[view.trials == 1] = own.high[view.trials == 1] = BERNOULLI_DISPERSION


def start(cells: Cells, baselines: Sequence[Baseline], factors: np.ndarray, settings: Settings) -> Start:
    problem, regressions, q = cells.problem, regress(cells, baselines, factors), factors.shape[1]
    at, landmarks = Parameters.blank(problem, q), Landmarks.of(factors, problem.design, settings.seed)
    scale, abundance, curvature = np.ones((3, len(at.matrix)))
    for view, span, regression in zip(problem.views, problem.spans, regressions, strict=True):
        own, base = at.rows(span), regression.baseline
        _start_view(view, regression, own, landmarks)
        constant = own.weight == 0
        own.loadings[constant] = own.effects[constant] = 0
        own.low[constant] = own.high[constant] = MIN_DISPERSION
        abundance[span] = np.log1p(problem.scans[view.source].nonzero[view.selector])
        if view.family == "gaussian":
            scale[span], curvature[span] = base.variance, 1 / own.dispersions
        else:
            curvature[span] = base.variance * (1 if view.trials is None else view.trials)
            if not settings.overdispersion:
                own.low[:] = own.high[:] = 0
        curvature[span] *= base.mass / cells.n_cells
    return at, Shrinkage.first(at, scale, abundance, problem.term_variances, curvature)
