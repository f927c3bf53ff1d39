"""Rules for the number of factors."""

from typing import Literal

import numpy as np

from ..._errors import InputError
from ..data.arguments import is_count
from ..data.memory_limit import available_bytes, in_gigabytes
from ..data.problem import Problem
from ..linear.axes import principal_axes
from ..linear.noise import noise_edge
from ..numerics.guards import TINY_DOUBLE
from .settings import DEFAULT_COMPS, Settings
from .solution import Solution

NComps = int | Literal["svr", "auto"] | None
#: The size of the trial fit behind each rule. The first is the paper's.
TRIAL_COMPS = {"svr": 15, "auto": 50}
#: A fit's unshrunk loadings overshoot the noise edge by a few percent, with a few hundred cells and features.
EDGE_MARGIN = 1.1
#: With fewer features, the edge of a source's noise is too uncertain to judge that source alone.
MIN_WIDTH_ALONE = 500
#: A fit holds about ten float64 arrays with a number for each factor and each cell or feature.
BYTES_PER_FACTOR = 80
#: The Krylov iteration adds matrices of factors x factors, which take as much as this many rows per factor.
KRYLOV_ROWS_PER_FACTOR = 20
#: A singular value is held above this share of the largest, so that rounding gives no large ratio.
LEAST_SINGULAR_SHARE = 1e-6


def require_n_comps(n_comps: NComps) -> None:
    is_rule = isinstance(n_comps, str) and n_comps in TRIAL_COMPS
    if not (n_comps is None or is_count(n_comps) or is_rule):
        raise InputError(f"`n_comps` is {n_comps!r}. Pass a positive integer, 'auto', 'svr' or None.")


def _require_memory(q: int, problem: Problem, argument: str) -> None:
    if q <= DEFAULT_COMPS:
        return
    n_rows = problem.n_cells + sum(source.n_features for source in problem.sources)
    needed = BYTES_PER_FACTOR * q * (n_rows + KRYLOV_ROWS_PER_FACTOR * q)
    available = available_bytes()
    if needed > available:
        raise InputError(
            f"{q:,} factors need about {in_gigabytes(needed)}, and {in_gigabytes(available)} are free. Lower "
            f"`{argument}`: data seldom holds more than 100."
        )


def n_comps_to_try(n_comps: NComps, problem: Problem, settings: Settings) -> int:
    """Return the number of factors, or for a rule that of its trial fit."""
    most = problem.max_comps()
    if is_count(n_comps):
        if n_comps > most:
            raise InputError(
                f"`n_comps` is {n_comps}, but {problem.n_cells:,} cells and the features that vary among "
                f"them carry at most {most} factors. Lower it, or leave it at None."
            )
        _require_memory(int(n_comps), problem, "n_comps")
        return int(n_comps)
    wanted = (settings.max_comps or TRIAL_COMPS[n_comps]) if isinstance(n_comps, str) else DEFAULT_COMPS
    # As many factors as features would fit the data exactly, and leave no noise to measure.
    q = max(1, min(wanted, most - 1))
    _require_memory(q, problem, "q_max")
    return q


def _unshrunk_loadings(solution: Solution) -> np.ndarray:
    """Take one Newton step from the shrunken loadings to those that the factors would get with no prior.

    A feature's mean curvature in its loadings is c Cov(h), so the step is Cov(h)^-1 score / c.
    """
    loadings = solution.parameters.loadings.astype(float)
    if solution.score is None:
        return loadings
    covariance = np.atleast_2d(np.cov(solution.factors.T, bias=True))
    step = np.linalg.solve(covariance, solution.score.T).T
    is_fitted = solution.parameters.weight > 0
    loadings[is_fitted] += step[is_fitted] / solution.curvature[is_fitted, None]
    return loadings


def singular_value_ratios(solution: Solution) -> np.ndarray:
    """Return nu_k / nu_(k+1) of the loadings, as in section 3.3 of the paper.

    The loadings are taken unshrunk. Shrinkage sends spare singular values to zero, which would put the
    largest ratio among them.
    """
    singular = principal_axes(solution.factors, _unshrunk_loadings(solution))[1]
    singular = np.maximum(singular, LEAST_SINGULAR_SHARE * singular[0] + TINY_DOUBLE)
    return singular[:-1] / singular[1:]


def rank_by_ratios(ratios: np.ndarray) -> int:
    return int(ratios.argmax()) + 1 if len(ratios) else 1


def count_above_noise(solution: Solution, problem: Problem) -> int:
    """Count the factors that are stronger than noise would give, for views that are fitted as given.

    Weighted by their curvature, a feature's residuals have unit variance. The unshrunk loadings of a
    fit to noise then have squared singular values up to the Marchenko-Pastur edge (1 + sqrt(p / n))^2.
    """
    loadings = _unshrunk_loadings(solution) * np.sqrt(solution.curvature)[:, None]

    def count_in(rows: np.ndarray) -> int:
        edge = noise_edge(1, len(rows) / problem.n_cells)
        singular = principal_axes(solution.factors, loadings[rows])[1]
        return int(np.sum(singular**2 > EDGE_MARGIN * edge))

    lead_rows = np.flatnonzero(problem.metric(solution.curvature))
    counts = [1, count_in(lead_rows)]
    # A wide, weak source raises the common edge, so each that is wide enough is also judged alone.
    for span in problem.spans:
        rows = lead_rows[(span.start <= lead_rows) & (lead_rows < span.stop)]
        if len(rows) >= MIN_WIDTH_ALONE:
            counts.append(count_in(rows))
    return max(counts)
