"""Parameters for the features that a view did not fit, from their regressions on the final factors.

A Gaussian view takes its own regression, shrunk. A count view follows the one on the linear scale: its fitted
means at a few hundred landmark cells are put on the view's link scale, and regressed there. So the cost never
grows as cells x features.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..data.problem import Problem
from ..data.views import View
from ..execution.threads import Pool
from ..likelihood.binomial import BERNOULLI_DISPERSION
from ..likelihood.parameters import MAX_DISPERSION, MIN_DISPERSION
from ..likelihood.poisson import MAX_LOG_RATE
from ..linear.baseline import NOISE_FLOOR
from ..linear.landmarks import LEAST_FOLD, Landmarks
from ..linear.regression import Regression


class Columns(NamedTuple):
    """One view's parameters, a row for each feature. Intercepts are for uncentred data."""

    loadings: np.ndarray
    intercepts: np.ndarray
    slopes: np.ndarray
    effects: np.ndarray
    dispersions: np.ndarray
    #: The mean curvature over the cells that have the view; zero where the feature is constant.
    curvature: np.ndarray
    #: Zero where the parameters come from a regression.
    weights: np.ndarray


def _shrunk(regression: Regression, unit: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Posterior means of the white loadings. Each factor's prior, in the features' `unit`, is learnt."""
    base, unit = regression.baseline, np.maximum(unit, 1e-30)
    error = np.maximum(base.residual_variance / unit**2 / max(base.n_cells, 1), 1e-30)
    trust = varies / (error + np.median(error))
    trust /= max(trust.sum(), 1e-300)
    weighted = regression.loadings * (np.sqrt(trust) / unit).astype(np.float32)[:, None]
    squares, axes = np.linalg.eigh(weighted.T @ weighted)
    prior = np.maximum(squares - float(trust @ error), 0.1 * np.abs(squares))
    turned = np.matmul(regression.loadings, axes, out=weighted)
    turned *= prior / (prior + np.where(varies, error, np.inf).astype(np.float32)[:, None])
    return turned @ axes.T


def _linear_columns(regression: Regression, unit: np.ndarray, varies: np.ndarray) -> Columns:
    base, white = regression.baseline, _shrunk(regression, unit, varies)
    loadings, known = regression.coefficients(white)
    left = base.residual_variance - np.einsum("jk,jk->j", white, white)
    left = np.where(varies, np.maximum(left, NOISE_FLOOR * base.variance), MIN_DISPERSION)
    known[2:] *= varies
    return Columns(loadings, known[0], known[1], known[2:].T, left, varies / left, 0 * left)


def gaussian_columns(problem: Problem, regression: Regression) -> Columns:
    """For the problem's one view."""
    unit, varies = np.sqrt(regression.baseline.residual_variance), problem.varies(problem.views[0])
    found = _linear_columns(regression, unit, varies)
    return found._replace(intercepts=problem.centring.as_given(found.intercepts, found.slopes))


def excess_variance(linear: View, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Of count / size factor, beyond the mean / size factor that Poisson noise gives."""
    return variance - mean * (
        1 if linear.size is None else np.average(1 / linear.size, weights=linear.cell_weight)
    )


class LogRates(NamedTuple):
    """Of each feature's count at size factor 1, over its mean."""

    #: Features x [factors, 1, design].
    coefficients: np.ndarray
    #: The variance about them that counting does not explain.
    excess: np.ndarray
    #: The mean size factor.
    size: float


def log_rates(
    problem: Problem,
    view: View,
    regression: Regression,
    factors: np.ndarray,
    wanted: np.ndarray,
    seed: int,
    pool: Pool,
) -> LogRates:
    """From the regression of `view`, the linear scale. Only the `wanted` rows are filled."""
    base, q, varies = regression.baseline, factors.shape[1], problem.varies(view)
    mean, linear = np.maximum(base.mean, 1e-30), _linear_columns(regression, base.mean, varies)
    relative = np.hstack([linear.loadings, linear.intercepts[:, None], linear.effects], dtype=np.float32)
    relative /= mean[:, None].astype(np.float32)
    excess = np.log1p(np.maximum(excess_variance(view, base.mean, linear.dispersions), 0) / mean**2)
    del linear
    present = problem.sources[view.source].present
    size = np.ones(problem.n_cells) if view.size is None else view.size

    landmarks = Landmarks.of(factors, problem.design, seed)
    mass = (present[landmarks.cells] + 1e-9) * size[landmarks.cells] / landmarks.chance
    mass, is_filled = (mass / mass.sum()).astype(np.float32), wanted & varies

    def on_log_scale(rows: np.ndarray) -> None:
        logs = landmarks.regress(np.log(np.maximum(landmarks.predict(relative[rows]), LEAST_FOLD)))
        logs[:, q] -= np.log(mass @ np.exp(np.minimum(landmarks.predict(logs), MAX_LOG_RATE)))
        relative[rows] = logs

    list(pool.in_order(partial(on_log_scale, rows) for rows in landmarks.tiles(np.flatnonzero(is_filled))))
    relative[~is_filled] = 0
    return LogRates(relative, excess, float(size[present].mean()) if present.any() else 1)


def count_columns(problem: Problem, rates: LogRates, q: int) -> Columns:
    """For the problem's one view, which is Poisson or Bernoulli."""
    (view,) = problem.views
    found, varies, is_poisson = problem.scans[view.source], problem.varies(view), view.family == "poisson"
    # The rate at size 1 that gives the feature's total, or its share of zeros. Half a count keeps it finite.
    n = max(found.n_present, 1)
    share = np.clip(found.nonzero, 0.5, n - 0.5) / n
    rate = (np.where(found.sums > 0, found.sums, 0.5) / n if is_poisson else -np.log1p(-share)) / rates.size
    fitted = rates.coefficients * varies[:, None]
    if is_poisson:
        dispersions = np.clip(rates.excess, MIN_DISPERSION, MAX_DISPERSION)
        fitted[:, q] += np.log(rate) - dispersions / 2
    else:  # logit p = log(exp(rate) - 1), to first order in log rate
        dispersions = np.full(len(rate), BERNOULLI_DISPERSION)
        fitted *= (rate / -np.expm1(-rate))[:, None]
        fitted[:, q] += rate + np.log(-np.expm1(-rate))
    dispersions[~varies] = MIN_DISPERSION
    mean = found.sums / n
    curvature = varies * (mean / (1 + dispersions * mean) if is_poisson else share * (1 - share))
    loadings, effects = fitted[:, :q], fitted[:, q + 1 :]
    return Columns(loadings, fitted[:, q], np.ones(len(rate)), effects, dispersions, curvature, 0 * rate)
