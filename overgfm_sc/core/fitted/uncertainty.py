"""The standard errors of cells' factors, given the loadings.

A cell's bound has the curvature A = P + sum_j w_j c_j b_j b_j' in its factors. Here P is the prior's
precision, and feature j of any view has the weight w_j, the loadings b_j and the curvature c_j in its linear
predictor. A feature's views repeat its evidence, W times if their weights sum to W, and its score then has W
times the variance that A implies. So the factors' covariance is the sandwich A^-1 S A^-1, where S is A with
each weight times W.

Format 1 divided the weights by W and took A^-1, which is as good only if they are alike and W is small.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..execution.chunks import Chunk, Table
from ..execution.passes import over_cells
from ..execution.threads import Pool
from ..likelihood.sweep import Sweep
from ..solvers.placement import PROJECTION_TOL, Placer
from .model import FittedModel, FittedView
from .placing import Query, query_problem, query_views

#: Cells are taken in groups whose curvatures have this many entries, which bounds the scratch memory.
CURVATURE_ENTRIES = 2**21


def _groups(n_cells: int, q: int) -> list[slice]:
    size = max(CURVATURE_ENTRIES // q**2, 1)
    return [slice(first, first + size) for first in range(0, n_cells, size)]


def _errors(bread: np.ndarray, meat: np.ndarray | None, matrix: np.ndarray) -> np.ndarray:
    """Return those of factors @ matrix, from each cell's A and S. Without S, the covariance is A^-1."""
    solved = np.linalg.solve(bread, matrix[None])
    other_side = matrix if meat is None else meat @ solved
    return np.sqrt(np.sum(solved * other_side, axis=1)).astype(np.float32)


def _curvature(
    tables: Sequence[Table], factors: np.ndarray, sweep: Sweep, precision: np.ndarray
) -> np.ndarray:
    """Return cells x factors x factors, from a sweep that measures the upper triangle."""
    rows, columns = np.triu_indices(len(precision))
    curvature = np.zeros((*factors.shape, len(precision)))
    curvature[:, rows, columns] = curvature[:, columns, rows] = sweep.over(tables, factors).cell_curvature
    return curvature + np.diag(precision)


def _chunk_errors(
    chunk: Chunk, placer: Placer, of_bread: Sweep, of_meat: Sweep | None, matrix: np.ndarray
) -> list[np.ndarray]:
    factors = placer.place(chunk)
    all_tables = chunk.tables()
    errors = []
    for group in _groups(*factors.shape):
        in_group = np.zeros(len(factors), bool)
        in_group[group] = True
        tables = [table.take(in_group) for table in all_tables]
        bread = _curvature(tables, factors[group], of_bread, placer.precision)
        meat = None if of_meat is None else _curvature(tables, factors[group], of_meat, placer.precision)
        errors.append(_errors(bread, meat, matrix))
    return errors


def standard_errors(model: FittedModel, query: Query, pool: Pool) -> np.ndarray:
    """Return cells x factors, in the embedding's units, from the cells' counts."""
    problem, parameters, _ = query_problem(model, query, query_views(model, query, pool), pool)
    summed_weights = [np.zeros(source.n_features) for source in problem.sources]
    for view, span in zip(problem.views, problem.spans, strict=True):
        summed_weights[view.source][view.selector] += parameters.weight[span]
    repeats = np.concatenate([summed_weights[view.source][view.selector] for view in problem.views])
    repeats = np.maximum(repeats, 1)

    def sweep_with(weight: np.ndarray) -> Sweep:
        pairs = np.triu_indices(model.n_comps)
        return Sweep.at(replace(parameters, weight=weight), features=False, curvature=True, pairs=pairs)

    is_sandwich = model.has_sandwich_errors
    task = partial(
        _chunk_errors,
        placer=Placer.of(parameters, model.cell_precision, PROJECTION_TOL),
        of_bread=sweep_with(parameters.weight if is_sandwich else parameters.weight / repeats),
        of_meat=sweep_with(parameters.weight * repeats) if is_sandwich else None,
        matrix=model.basis.matrix,
    )
    return np.vstack(over_cells(task, problem.sources, problem.views, problem.design, pool, share=1))


def information_of(views: Sequence[FittedView]) -> np.ndarray:
    """Return a modality's parts of A and of S, for a cell of weight 1, from views in the solver's basis.

    In a Gaussian view c_j is the cell's weight over lambda_j, whatever its counts. So a cell's A and S are
    these two matrices times its weight. That is only nearly so for the views of counts, whose curvature is
    taken at its mean over the cells, but beside the logs they hold a few percent of the information.
    """
    repeats = np.maximum(np.sum([view.weights for view in views], axis=0), 1)
    q = views[0].loadings.shape[1]
    information = np.zeros((2, q, q))
    for view in views:
        rows = np.flatnonzero(view.weights)
        curvature = 1 / view.dispersions if view.family == "gaussian" else view.curvature
        loadings = view.loadings[rows]
        weighted = loadings.T * (view.weights * curvature)[rows].astype(np.float32)
        information[0] += weighted @ loadings
        information[1] += weighted * repeats[rows].astype(np.float32) @ loadings
    return information


def errors_from_information(model: FittedModel, weights: np.ndarray) -> np.ndarray:
    """Return cells x factors without reading any counts, for a model whose modalities have `information`.

    `weights` is cells x modalities, and zero where a cell lacks the modality.
    """
    information = np.array([modality.information for modality in model.modalities])
    errors = np.empty((len(weights), model.n_comps), np.float32)
    for group in _groups(*errors.shape):
        bread, meat = np.einsum("im,mskl->sikl", weights[group], information) + np.diag(model.cell_precision)
        errors[group] = _errors(bread, meat, model.basis.matrix)
    return errors
