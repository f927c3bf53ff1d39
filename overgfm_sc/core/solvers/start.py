"""The variational EM's start: each view regressed on the first factors, and put on its family's scale."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy.special import logit

from ..data.views import View
from ..execution.cells import Cells
from ..likelihood.binomial import BERNOULLI_DISPERSION
from ..likelihood.parameters import MAX_DISPERSION, MIN_DISPERSION, Parameters
from ..linear.baseline import LOG_NOISE_FLOOR, NOISE_FLOOR
from ..linear.landmarks import LEAST_FOLD, Landmarks
from ..linear.regression import Regression
from .priors import Shrinkage
from .settings import Settings

Start: TypeAlias = tuple[Parameters, Shrinkage]

#: A Gaussian feature's dispersion is at most this multiple of its variance, which no fit should reach.
MOST_GAUSSIAN_DISPERSION = 4.0
#: Its first dispersion lies this factor inside both limits, near which the logit would hardly move it.
START_MARGIN = 2


def _start_gaussian(view: View, regression: Regression, parameters: Parameters) -> np.ndarray:
    """Fill in a Gaussian view's coefficients and limits of dispersion, and return its first dispersions.

    The regression is already on the right scale, and the dispersion is the variance that it leaves.
    """
    baseline = regression.baseline
    variance = baseline.variance.astype(float)
    floor = LOG_NOISE_FLOOR if view.transform == "log1p" else NOISE_FLOOR
    parameters.low[:] = floor * variance
    parameters.high[:] = MOST_GAUSSIAN_DISPERSION * variance

    loadings, known = regression.coefficients(regression.loadings)
    parameters.loadings[:] = loadings
    parameters.intercepts[:] = known[0]
    parameters.slopes[:] = known[1]
    parameters.effects[:] = known[2:].T

    unexplained = baseline.residual_variance - np.square(regression.loadings).sum(axis=1)
    return np.clip(unexplained, START_MARGIN * parameters.low, parameters.high / START_MARGIN)


def _start_counts(
    view: View, regression: Regression, parameters: Parameters, landmarks: Landmarks
) -> np.ndarray:
    """Fill in a count view's coefficients and limits of dispersion, and return its first dispersions.

    The regression is of log(1 + x / size) for Poisson values, and of x / trials for binomial ones. Its fitted
    values f for the landmark cells are put on the link's scale, as log(exp(f) - 1) or logit(f), and are then
    regressed on the same predictors again.
    """
    parameters.low[:] = 0
    parameters.high[:] = MAX_DISPERSION
    baseline = regression.baseline
    loadings, known = regression.coefficients(regression.loadings)
    coefficients = np.column_stack([loadings, known[0], known[2:].T])  # the slope on the offset stays 1

    # A linear fit can leave the range on which the link is finite, so it is held inside.
    trials = 1 if view.trials is None else view.trials
    half_a_count = 0.5 / baseline.n_cells / trials
    lowest = LEAST_FOLD * np.maximum(baseline.mean, half_a_count)
    highest = 1 - LEAST_FOLD * np.maximum(1 - baseline.mean, half_a_count)

    q = parameters.n_comps
    for features in landmarks.tiles(np.arange(len(coefficients))):
        fitted = np.maximum(landmarks.predict(coefficients[features]), lowest[features].astype(np.float32))
        if view.family == "poisson":
            links = fitted + np.log(-np.expm1(-fitted))  # log(exp(f) - 1), without overflow
        else:
            links = logit(np.minimum(fitted, highest[features]))
        link_coefficients = landmarks.regress(links)
        parameters.loadings[features] = link_coefficients[:, :q]
        parameters.intercepts[features] = link_coefficients[:, q]
        parameters.effects[features] = link_coefficients[:, q + 1 :]
    return np.full(len(baseline.mean), view.first_dispersion)


def _fix_dispersions(parameters: Parameters, rows: np.ndarray | slice, value: np.ndarray | float) -> None:
    """Hold these rows' dispersions fixed, by making both their limits equal."""
    parameters.low[rows] = value
    parameters.high[rows] = value


def _start_view(
    view: View, regression: Regression, parameters: Parameters, landmarks: Landmarks, *, overdispersion: bool
) -> None:
    """Fill in `parameters`, which are the rows of one view."""
    if view.family == "gaussian":
        dispersions = _start_gaussian(view, regression, parameters)
    else:
        dispersions = _start_counts(view, regression, parameters, landmarks)
    parameters.logits[:] = logit((dispersions - parameters.low) / (parameters.high - parameters.low))

    if view.weight_is_precision:
        # The fit gives a value the precision weight / lambda, which must stay the view's weight.
        _fix_dispersions(parameters, slice(None), dispersions)
        parameters.weight[:] *= dispersions
    if view.trials is not None:
        _fix_dispersions(parameters, view.trials == 1, BERNOULLI_DISPERSION)

    is_constant = parameters.weight == 0
    parameters.loadings[is_constant] = 0
    parameters.effects[is_constant] = 0
    _fix_dispersions(parameters, is_constant, MIN_DISPERSION)
    if view.family != "gaussian" and not overdispersion:
        _fix_dispersions(parameters, slice(None), 0)


def start(cells: Cells, regressions: Sequence[Regression], factors: np.ndarray, settings: Settings) -> Start:
    """Return the first parameters of all views, from their regressions, and a guess at their prior."""
    problem = cells.problem
    parameters = Parameters.blank(problem, factors.shape[1])
    landmarks = Landmarks.of(factors, problem.design, settings.seed)

    n_rows = len(parameters.matrix)
    scale = np.ones(n_rows)
    abundance = np.ones(n_rows)
    curvature = np.ones(n_rows)
    for view, span, regression in zip(problem.views, problem.spans, regressions, strict=True):
        view_parameters = parameters.rows(span)  # which shares their memory
        _start_view(view, regression, view_parameters, landmarks, overdispersion=settings.overdispersion)

        baseline = regression.baseline
        abundance[span] = np.log1p(problem.scans[view.source].nonzero[view.selector])
        if view.family == "gaussian":
            scale[span] = baseline.variance
            curvature[span] = 1 / view_parameters.dispersions
        else:
            # A count's curvature is about its variance. This rough value serves until a pass measures it.
            trials = 1 if view.trials is None else view.trials
            curvature[span] = baseline.variance * trials
        # The mean is over all cells, of which some have less weight or lack the view.
        curvature[span] *= baseline.mass / cells.n_cells
    return parameters, Shrinkage.first(parameters, scale, abundance, problem.term_variances, curvature)
