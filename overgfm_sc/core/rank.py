"""Rules for the number of factors."""

import numpy as np

from .identify import principal_axes
from .solution import Solution


def _unshrunk_loadings(solution: Solution) -> np.ndarray:
    """One Newton step from the shrunken loadings to those that the factors would get with no prior."""
    loadings, factors = solution.parameters.loadings.astype(float), solution.factors
    if solution.score is None:
        return loadings
    step = np.linalg.solve(np.cov(factors.T, bias=True).reshape(len(loadings.T), -1), solution.score.T).T
    used = solution.parameters.weight > 0
    loadings[used] += step[used] / (len(factors) * solution.curvature[used, None])
    return loadings


def singular_value_ratios(solution: Solution) -> np.ndarray:
    """nu_k / nu_(k+1) of the loadings, section 3.3 of the paper.

    Shrinkage sends spare singular values to zero, which would put the largest ratio among them.
    """
    singular = principal_axes(solution.factors, _unshrunk_loadings(solution))[1]
    singular = np.maximum(singular, 1e-6 * singular[0] + 1e-300)
    return singular[:-1] / singular[1:]


def strengths(solution: Solution):
    at = solution.parameters
    root = np.sqrt(solution.curvature * (at.weight > 0))[:, None]
    p, n = (at.weight > 0).sum(), len(solution.factors)
    return (
        principal_axes(solution.factors, at.loadings * root * np.sqrt(at.weight)[:, None])[1] ** 2,
        principal_axes(solution.factors, _unshrunk_loadings(solution) * root)[1] ** 2
        / (1 + np.sqrt(p / n)) ** 2,
    )


def count_above_noise(solution: Solution) -> int:
    return max(1, int((strengths(solution)[0] > 0.1).sum()))
