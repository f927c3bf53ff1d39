"""How sure the factors of cells are, given the loadings."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..data.problem import Problem
from ..execution.chunks import Chunk, Table
from ..execution.passes import over_cells
from ..execution.threads import Pool
from ..likelihood.sweep import Sweep
from ..solvers.placement import PROJECTION_TOL, Placer
from .placing import Reference, query_parameters

#: Cells are taken in groups whose curvatures have this many entries.
CURVATURE_ENTRIES = 2**21


def _curvature(
    tables: Sequence[Table], factors: np.ndarray, sweep: Sweep, precision: np.ndarray
) -> np.ndarray:
    """Cells x factors x factors, with the prior's."""
    upper, curvature = np.triu_indices(len(precision)), np.zeros((*factors.shape, len(precision)))
    curvature[:, *upper] = curvature[:, *upper[::-1]] = sweep.over(tables, factors).cell_curvature
    return curvature + np.diag(precision)


def _errors(
    chunk: Chunk, placer: Placer, bread: Sweep, meat: Sweep | None, matrix: np.ndarray
) -> list[np.ndarray]:
    factors, precision, tables, errors = placer.place(chunk), placer.precision, chunk.tables(), []
    groups = np.arange(len(factors)) // max(CURVATURE_ENTRIES // len(precision) ** 2, 1)
    for cells in (groups == k for k in range(groups[-1] + 1)):
        own = [table.take(cells) for table in tables], factors[cells]
        solved = np.linalg.solve(_curvature(*own, bread, precision), matrix[None])
        other = matrix if meat is None else _curvature(*own, meat, precision) @ solved
        errors.append(np.sqrt(np.sum(solved * other, axis=1)).astype(np.float32))
    return errors


def standard_errors(
    problem: Problem, reference: Reference, matrix: np.ndarray, pool: Pool, *, sandwich: bool
) -> np.ndarray:
    """Of factors @ matrix, from each cell's full curvature A.

    A feature's views repeat its evidence, W times if their weights sum to W, and its score then has W times
    the variance that A implies. The `sandwich` is A^-1 S A^-1, where S is A with each weight times W. Without
    it the weights are divided by W, which is as good only if they are alike and W is small.
    """
    at = query_parameters(problem, reference, pool).parameters
    by_source = [np.zeros(source.n_features) for source in problem.sources]
    for view, span in zip(problem.views, at.spans, strict=True):
        by_source[view.source][view.selector] += at.weight[span]
    repeats = np.maximum(1, np.concatenate([by_source[view.source][view.selector] for view in problem.views]))

    def sweep(weight: np.ndarray) -> Sweep:
        return Sweep.at(
            replace(at, weight=weight), features=False, curvature=True, pairs=np.triu_indices(at.n_comps)
        )

    bread = sweep(at.weight if sandwich else at.weight / repeats)
    meat = sweep(at.weight * repeats) if sandwich else None
    placer = Placer.of(at, reference.cell_precision, PROJECTION_TOL)
    task = partial(_errors, placer=placer, bread=bread, meat=meat, matrix=matrix)
    return np.vstack(over_cells(task, problem.sources, problem.views, problem.design, pool, share=1))
