"""Parameters for the features that a view did not fit, from their regressions on the final factors.

A Gaussian view takes its own regression, shrunk. A count view follows the one on the linear scale: its fitted
means at a few hundred landmark cells are put on the view's link scale, and regressed there. So the cost never
grows as cells x features.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..data.problem import Problem
from ..data.views import View
from ..execution.threads import Pool
from ..fitted.model import FittedView
from ..likelihood.binomial import BERNOULLI_DISPERSION
from ..likelihood.parameters import MAX_DISPERSION, MIN_DISPERSION
from ..likelihood.poisson import MAX_LOG_RATE
from ..linear.baseline import NOISE_FLOOR
from ..linear.landmarks import LEAST_FOLD, Landmarks
from ..linear.regression import Regression
from ..numerics.guards import TINY, TINY_DOUBLE

#: A factor's prior variance is at least this share of its loadings' mean square, so none is switched off.
LEAST_PRIOR_SHARE = 0.1
#: A landmark that lacks the modality keeps this weight, in case all of them do.
_ABSENT_WEIGHT = 1e-9
#: A feature without counts is given this many, which keeps the log of its rate finite.
_PSEUDOCOUNT = 0.5


def _shrunken_loadings(regression: Regression, unit: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Return the posterior means of the loadings on the whitened factors.

    In its `unit`, feature j's loadings have the sampling variance e_j. Their prior's covariance is their mean
    square less the mean of e. Along an axis of it with the variance s, a loading keeps s / (s + e_j).
    """
    baseline = regression.baseline
    unit = np.maximum(unit, TINY)
    errors = np.maximum(baseline.residual_variance / unit**2 / max(baseline.n_cells, 1), TINY)
    weights = varies / (errors + np.median(errors))
    weights /= max(weights.sum(), TINY_DOUBLE)
    weighted = regression.loadings * (np.sqrt(weights) / unit).astype(np.float32)[:, None]
    mean_squares, axes = np.linalg.eigh(weighted.T @ weighted)
    prior = np.maximum(mean_squares - float(weights @ errors), LEAST_PRIOR_SHARE * np.abs(mean_squares))
    along_axes = np.matmul(regression.loadings, axes, out=weighted)
    along_axes *= prior / (prior + np.where(varies, errors, np.inf).astype(np.float32)[:, None])
    return along_axes @ axes.T


def _linear_fit(name: str, regression: Regression, unit: np.ndarray, varies: np.ndarray) -> FittedView:
    """Return a Gaussian view's shrunken parameters, with intercepts for centred data."""
    baseline = regression.baseline
    white_loadings = _shrunken_loadings(regression, unit, varies)
    loadings, known = regression.coefficients(white_loadings)
    known[2:] *= varies
    unexplained = baseline.residual_variance - np.einsum("jk,jk->j", white_loadings, white_loadings)
    dispersions = np.where(varies, np.maximum(unexplained, NOISE_FLOOR * baseline.variance), MIN_DISPERSION)
    return FittedView(
        name=name,
        features=np.arange(len(varies)),
        loadings=loadings,
        intercepts=known[0],
        slopes=known[1],
        effects=known[2:].T,
        dispersions=dispersions,
        weights=np.zeros(len(varies)),
        curvature=varies / dispersions,
    )


def regressed_gaussian_view(problem: Problem, regression: Regression) -> FittedView:
    """Return the parameters of the problem's one view, which is Gaussian."""
    (view,) = problem.views
    fitted = _linear_fit(
        view.name, regression, np.sqrt(regression.baseline.residual_variance), problem.varies(view)
    )
    return replace(fitted, intercepts=problem.centring.as_given(fitted.intercepts, fitted.slopes))


def excess_variance(linear: View, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the variance of count / size factor, less the mean / size factor that Poisson noise gives."""
    if linear.size is None:
        return variance - mean
    return variance - mean * np.average(1 / linear.size, weights=linear.cell_weight)


class LogRates(NamedTuple):
    """The log of each feature's rate at size factor 1, over its mean rate."""

    #: Features x [factors, 1, design].
    coefficients: np.ndarray
    #: The variance about them that counting does not explain.
    excess: np.ndarray
    mean_size: float


def log_rates(
    problem: Problem,
    linear: View,
    regression: Regression,
    factors: np.ndarray,
    wanted: np.ndarray,
    seed: int,
    pool: Pool,
) -> LogRates:
    """Find them from the regression of the linear scale. Only the rows under the mask `wanted` are filled."""
    baseline = regression.baseline
    q = factors.shape[1]
    varies = problem.varies(linear)
    mean = np.maximum(baseline.mean, TINY)
    fitted = _linear_fit(linear.name, regression, baseline.mean, varies)
    coefficients = np.hstack([fitted.loadings, fitted.intercepts[:, None], fitted.effects], dtype=np.float32)
    coefficients /= mean[:, None].astype(np.float32)
    excess = np.log1p(np.maximum(excess_variance(linear, baseline.mean, fitted.dispersions), 0) / mean**2)
    del fitted  # with thousands of batches, its effects are large

    present = problem.sources[linear.source].present
    size = np.ones(problem.n_cells) if linear.size is None else linear.size
    landmarks = Landmarks.of(factors, problem.design, seed)
    # The share of all the counts that each landmark stands for.
    shares = (present[landmarks.cells] + _ABSENT_WEIGHT) * size[landmarks.cells] / landmarks.chance
    shares = (shares / shares.sum()).astype(np.float32)

    def move_to_log_scale(rows: np.ndarray) -> None:
        logs = landmarks.regress(np.log(np.maximum(landmarks.predict(coefficients[rows]), LEAST_FOLD)))
        logs[:, q] -= np.log(shares @ np.exp(np.minimum(landmarks.predict(logs), MAX_LOG_RATE)))
        coefficients[rows] = logs

    is_filled = wanted & varies
    list(
        pool.in_order(partial(move_to_log_scale, rows) for rows in landmarks.tiles(np.flatnonzero(is_filled)))
    )
    coefficients[~is_filled] = 0
    return LogRates(coefficients, excess, float(size[present].mean()) if present.any() else 1)


def regressed_count_view(problem: Problem, rates: LogRates, q: int, *, overdispersion: bool) -> FittedView:
    """Return the parameters of the problem's one view, which is Poisson or Bernoulli.

    The mean rate is the one that gives the feature's total, or for a Bernoulli view its share of zeros.
    """
    (view,) = problem.views
    scan = problem.scans[view.source]
    varies = problem.varies(view)
    n_cells = max(scan.n_present, 1)
    is_poisson = view.family == "poisson"
    dispersions = (
        np.clip(rates.excess, MIN_DISPERSION, MAX_DISPERSION) if is_poisson else BERNOULLI_DISPERSION
    )
    dispersions = np.where(varies, dispersions, MIN_DISPERSION) if overdispersion else np.zeros(len(varies))

    coefficients = rates.coefficients * varies[:, None]
    if is_poisson:
        mean = scan.sums / n_cells
        rate = np.where(scan.sums > 0, mean, _PSEUDOCOUNT / n_cells) / rates.mean_size
        coefficients[:, q] += np.log(rate) - dispersions / 2
        curvature = mean / (1 + dispersions * mean)
    else:  # logit p = log(exp(rate) - 1), to first order in log rate
        detected = np.clip(scan.nonzero, _PSEUDOCOUNT, n_cells - _PSEUDOCOUNT) / n_cells
        rate = -np.log1p(-detected) / rates.mean_size
        coefficients *= (rate / -np.expm1(-rate))[:, None]
        coefficients[:, q] += rate + np.log(-np.expm1(-rate))
        curvature = detected * (1 - detected)
    return FittedView(
        name=view.name,
        features=np.arange(len(varies)),
        loadings=coefficients[:, :q],
        intercepts=coefficients[:, q],
        slopes=np.ones(len(varies)),
        effects=coefficients[:, q + 1 :],
        dispersions=dispersions,
        weights=np.zeros(len(varies)),
        curvature=varies * curvature,
    )
