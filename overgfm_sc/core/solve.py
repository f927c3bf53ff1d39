"""From a checked problem to a solution: the number of factors, the method, and batches."""

from dataclasses import replace
from typing import Literal

from .._errors import InputError, warn
from .alignment import align
from .identify import with_full_rank
from .paper import fit_paper, require_feasible
from .problem import Problem
from .rank import count_above_noise, singular_value_ratios
from .solution import Settings, Solution, is_count
from .threads import Pool
from .variational import fit_variational

NComps = int | Literal["svr", "auto"] | None

_DEFAULT_COMPS = 30
_DEFAULT_MAX_COMPS = {"svr": 15, "auto": 50}


def require_n_comps(n_comps: NComps) -> None:
    if not (
        n_comps is None or is_count(n_comps) or (isinstance(n_comps, str) and n_comps in _DEFAULT_MAX_COMPS)
    ):
        raise InputError(f"`n_comps` is {n_comps!r}. Pass a positive integer, 'auto', 'svr' or None.")


def _fit(problem: Problem, q: int, settings: Settings, pool: Pool) -> Solution:
    solver = fit_paper if settings.is_algorithm_1 else fit_variational
    solution = solver(problem, q, settings, pool)
    return replace(solution, factors=with_full_rank(solution.factors))


def solve(problem: Problem, n_comps: NComps, settings: Settings, pool: Pool) -> Solution:
    most = problem.max_comps()
    if is_count(n_comps) and n_comps > most:  # type: ignore[operator]
        raise InputError(
            f"`n_comps` is {n_comps}, but {problem.n_cells:,} cells and the features that vary among them "
            f"carry at most {most} factors. Lower it, or leave it at None."
        )
    if settings.is_algorithm_1:
        require_feasible(problem)

    # As many factors as features would fit the data exactly, and leave no noise to measure.
    room, ratios = max(1, most - 1), None
    if isinstance(n_comps, str):
        widest = min(settings.max_comps or _DEFAULT_MAX_COMPS[n_comps], room)
        if n_comps == "auto":
            trial = _fit(
                problem, widest, replace(settings, method="variational", max_iter=None, tol=None), pool
            )
            q = count_above_noise(trial, problem)
        else:
            ratios = singular_value_ratios(_fit(problem, widest, settings, pool))
            q = int(ratios.argmax()) + 1 if len(ratios) else 1
    else:
        q = min(_DEFAULT_COMPS, room) if n_comps is None else int(n_comps)

    solution = replace(_fit(problem, q, settings, pool), singular_value_ratios=ratios)
    if not solution.converged and not settings.is_algorithm_1:
        warn(
            f"The fit stopped at max_iter={len(solution.objective) - 1} before it converged. "
            "Raise `max_iter` or `tol`."
        )
    if problem.design is not None and problem.design.is_batch.any():
        solution = align(solution, problem, problem.design, settings.seed)
    return solution
