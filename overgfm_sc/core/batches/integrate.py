"""After a fit: make up for absent modalities, and align the batches."""

from dataclasses import replace

from ..data.problem import Problem
from ..execution.sample import Sample
from ..linear.axes import Metric, with_full_rank
from ..solvers.solution import Solution
from .alignment import Alignment, absorbed_by, batch_levels
from .borrowing import borrow
from .shifts import learn_shifts


def integrate(
    problem: Problem, sample: Sample, solution: Solution, metric: Metric, seed: int
) -> tuple[Solution, Alignment | None]:
    design = problem.design
    if design is None or not design.is_batch.any():
        return replace(solution, factors=borrow(problem, sample, solution, 0.0, metric, seed)), None
    at, levels = solution.parameters, batch_levels(design)
    absorbed = absorbed_by(
        at, sample.of(problem), design.is_batch, solution.curvature, solution.cell_precision
    )
    taken = design.matrix[:, design.is_batch] @ absorbed.factors
    factors = borrow(problem, sample, solution, taken, metric, seed)
    alignment = learn_shifts(factors, levels, absorbed, metric)
    return replace(solution, factors=with_full_rank(alignment.apply(factors, levels))), alignment
