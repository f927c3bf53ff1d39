"""Rules for the number of factors."""

from typing import Literal

import numpy as np

from ..._errors import InputError
from ..data.arguments import is_count
from ..data.memory_limit import available_bytes, in_gigabytes
from ..data.problem import Problem
from ..linear.axes import principal_axes
from ..linear.noise import noise_edge
from .settings import DEFAULT_COMPS, Settings
from .solution import Solution

NComps = int | Literal["svr", "auto"] | None
#: The size of the trial fit behind each rule. The first is the paper's.
TRIAL_COMPS = {"svr": 15, "auto": 50}
#: A fit's unshrunk loadings overshoot the noise edge by a few percent, with a few hundred cells and features.
EDGE_MARGIN = 1.1
#: With fewer features, the edge of a source's own noise is too uncertain to judge it alone.
MIN_WIDTH_ALONE = 500
BYTES_PER_FACTOR = 80


def require_n_comps(n_comps: NComps) -> None:
    if not (n_comps is None or is_count(n_comps) or (isinstance(n_comps, str) and n_comps in TRIAL_COMPS)):
        raise InputError(f"`n_comps` is {n_comps!r}. Pass a positive integer, 'auto', 'svr' or None.")


def _with_room(q: int, problem: Problem, argument: str) -> int:
    """A fit holds about ten arrays of each of its rows x q, and ten Krylov blocks of q vectors."""
    n_rows = problem.n_cells + sum(own.n_features for own in problem.sources)
    if q > DEFAULT_COMPS and (needed := BYTES_PER_FACTOR * q * (n_rows + 20 * q)) > (
        free := available_bytes()
    ):
        raise InputError(
            f"{q:,} factors need about {in_gigabytes(needed)}, and {in_gigabytes(free)} are free. Lower "
            f"`{argument}`: data seldom holds more than 100."
        )
    return q


def n_comps_to_try(n_comps: NComps, problem: Problem, settings: Settings) -> int:
    """The number of factors, or for a rule that of its trial."""
    most = problem.max_comps()
    if is_count(n_comps):
        if n_comps > most:
            raise InputError(
                f"`n_comps` is {n_comps}, but {problem.n_cells:,} cells and the features that vary among "
                f"them carry at most {most} factors. Lower it, or leave it at None."
            )
        return _with_room(int(n_comps), problem, "n_comps")
    wanted = (settings.max_comps or TRIAL_COMPS[n_comps]) if isinstance(n_comps, str) else DEFAULT_COMPS
    # As many factors as features would fit the data exactly, and leave no noise to measure.
    return _with_room(max(1, min(wanted, most - 1)), problem, "q_max")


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


def rank_by_ratios(ratios: np.ndarray) -> int:
    return int(ratios.argmax()) + 1 if len(ratios) else 1


def count_above_noise(solution: Solution, problem: Problem) -> int:
    """For views that are fitted as given: how many factors are stronger than noise would give.

    Weighted by their curvature, a feature's residuals have unit variance. The unshrunk loadings of a
    fit to noise then have squared singular values up to the Marchenko-Pastur edge (1 + sqrt(p / n))^2.
    """
    loadings = _unshrunk_loadings(solution) * np.sqrt(solution.curvature)[:, None]
    used = np.flatnonzero(problem.metric(solution.curvature))
    # A wide, weak source raises the common edge, so each that is wide enough is also judged alone.
    alone = [used[(span.start <= used) & (used < span.stop)] for span in problem.spans]

    def count(rows: np.ndarray) -> int:
        edge = noise_edge(1, len(rows) / problem.n_cells)
        return int((principal_axes(solution.factors, loadings[rows])[1] ** 2 > EDGE_MARGIN * edge).sum())

    return max(1, count(used), *(count(rows) for rows in alone if len(rows) >= MIN_WIDTH_ALONE))
