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
    """Return the solution with completed and aligned factors, and the alignment if there are batches."""
    design = problem.design
    if design is None or not design.is_batch.any():
        factors = borrow(problem, sample, solution, 0.0, metric, seed)
        return replace(solution, factors=factors), None

    absorbed = absorbed_by(
        solution.parameters, sample.of(problem), design.is_batch, solution.curvature, solution.cell_precision
    )
    absorbed_per_cell = design.matrix[:, design.is_batch] @ absorbed.factors
    factors = borrow(problem, sample, solution, absorbed_per_cell, metric, seed)

    levels = batch_levels(design)
    alignment = learn_shifts(factors, levels, absorbed, metric, seed)
    aligned = with_full_rank(alignment.apply(factors, levels))
    return replace(solution, factors=aligned), alignment
