"""Place any cells under a fitted model.

With the features' parameters fixed, each cell gets the factors that maximise its bound. Batches that the
model has not seen first get effects of their own, and are afterwards aligned to the model's cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..batches.alignment import absorbed_by, batch_levels
from ..batches.shifts import learn_query_shifts
from ..batches.states import states_of
from ..data.design import Design
from ..data.problem import Problem
from ..data.views import View
from ..execution.cells import Cells
from ..execution.sample import learning_sample
from ..execution.threads import Pool
from ..likelihood.parameters import Parameters
from ..linear.absence import fitted_pieces
from ..linear.axes import Metric
from ..numerics.guards import TINY
from ..solvers.ascent import MAX_ITER, TOL, maximise
from ..solvers.placement import PLACEMENT_TOL, PROJECTION_TOL, Placer, place_cells
from ..solvers.priors import prior_of
from .count_matrix import CountMatrix
from .distance import distance_map
from .model import FittedModel, FittedView, PlacedCells
from .novelty import novelty

#: Views of a query's cells, each with the model's parameters for the same features.
PairedViews = list[tuple[View, FittedView]]


@dataclass(frozen=True, eq=False)
class Query:
    """Cells to place: their counts of some of the model's modalities, and their design."""

    matrices: Sequence[CountMatrix]
    design: Design | None
    #: Per design term: whether it is a batch that the model has not seen.
    unseen: np.ndarray


def query_views(model: FittedModel, query: Query, pool: Pool) -> list[PairedViews]:
    """Build all the views of each of the query's matrices."""
    return [
        model.modalities[model.index_of(matrix.origin)].views_for(matrix, index, model.method, pool)
        for index, matrix in enumerate(query.matrices)
    ]


def _problem(model: FittedModel, query: Query, views: PairedViews) -> tuple[Problem, Parameters]:
    """Return the query's problem under some views, and the model's parameters for it in the solver's basis.

    The effects of unseen batches are zero.
    """
    sources = [matrix.source for matrix in query.matrices]
    scans = [matrix.scan for matrix in query.matrices]
    problem = Problem.of(sources, scans, [view for view, _ in views], query.design)
    parameters = Parameters.blank(problem, model.n_comps)
    to_solver = model.basis.inverse()
    for (view, fitted), span in zip(views, problem.spans, strict=True):
        columns = view.selector
        rows = parameters.rows(span)
        loadings = fitted.loadings[columns].astype(float)
        rows.loadings[:], rows.intercepts[:] = to_solver.features(loadings, fitted.intercepts[columns])
        rows.slopes[:] = fitted.slopes[columns]
        rows.effects[:, ~query.unseen] = fitted.effects[columns]
        rows.low[:] = rows.high[:] = fitted.dispersions[columns]
        rows.weight[:] = fitted.weights[columns] * loadings.any(axis=1)
    parameters.intercepts[:] = problem.centring.centred(parameters.intercepts, parameters.slopes)
    return problem, parameters


def _fit_unseen_effects(
    problem: Problem, parameters: Parameters, unseen: np.ndarray, cell_precision: np.ndarray, pool: Pool
) -> tuple[Parameters, np.ndarray]:
    """Fit the unseen batches' effects, with their cells' factors. Also return each row's mean curvature."""
    is_gaussian = np.repeat(parameters.gaussian, [span.stop - span.start for span in parameters.spans])
    variances = parameters.dispersions + np.sum(parameters.loadings**2, axis=1)
    prior = prior_of(
        parameters, np.where(is_gaussian, variances, 1), problem.term_variances, cell_precision, 0
    )
    free = parameters.like(0)
    free.effects[np.ix_(parameters.weight > 0, unseen)] = 1

    cells = Cells(learning_sample(problem, 0, pool).of(problem), pool).keep_tables()
    factors = np.vstack(cells.map(Placer.of(parameters, prior.cell_precision, PLACEMENT_TOL).place))
    point, _, _ = maximise(cells, factors, parameters, prior, free=free.matrix, max_iter=MAX_ITER, tol=TOL)
    return point.parameters, point.totals.curvature / cells.n_cells


def query_problem(
    model: FittedModel, query: Query, views: list[PairedViews], pool: Pool
) -> tuple[Problem, Parameters, np.ndarray | None]:
    """Return the problem of the features that have a weight, and its parameters, unseen batches included.

    The last value is each row's mean curvature, which is measured only if there are unseen batches.
    """
    pieces = [
        (piece, fitted)
        for matrix, of_matrix in zip(query.matrices, views, strict=True)
        for view, fitted in of_matrix
        for piece in fitted_pieces(view, matrix.absence)
    ]
    problem, parameters = _problem(model, query, pieces)
    if not query.unseen.any():
        return problem, parameters, None
    return problem, *_fit_unseen_effects(problem, parameters, query.unseen, model.cell_precision, pool)


def _novelty(
    model: FittedModel, query: Query, views: list[PairedViews], factors: np.ndarray, pool: Pool
) -> np.ndarray:
    """Measure it in each modality's logs, over all the features that every batch measured."""
    logs = []
    for matrix, of_matrix in zip(query.matrices, views, strict=True):
        is_measured = np.ones(len(matrix.features), bool) if matrix.absence is None else matrix.absence.common
        for view, fitted in of_matrix:
            if view.name == matrix.pca_views[0] and is_measured.any():
                logs.append((view.only(is_measured), fitted))
    if not logs:
        return np.full(len(factors), np.nan, np.float32)
    return novelty(*_problem(model, query, logs), factors, pool, new_batches=bool(query.unseen.any()))


def _information_share(view: FittedView, features: np.ndarray) -> float:
    """Return the share of the view's sum_j w_j |b_j|^2 / lambda_j that some of its features hold."""
    information = view.weights * np.square(view.loadings).sum(axis=1) / (view.dispersions + TINY)
    return float((information[np.isin(view.features, features)].sum() + TINY) / (information.sum() + TINY))


def with_states(model: FittedModel, factors: np.ndarray) -> FittedModel:
    """Give a model without batches the states of its cells' factors, to which a query can be aligned."""
    root = (model.basis.matrix @ distance_map(model)).T
    return replace(model, alignment=states_of(model.in_solver_basis(factors), Metric(root, 1, root, 0)))


def place(model: FittedModel, query: Query, pool: Pool, *, measure_novelty: bool = True) -> PlacedCells:
    """Return the cells' factors in the model's embedding, free of batch effects."""
    views = query_views(model, query, pool)
    problem, parameters, curvature = query_problem(model, query, views, pool)
    factors = place_cells(
        problem, Placer.of(parameters, model.cell_precision, PROJECTION_TOL), pool, share=0.5
    )
    unexplained = _novelty(model, query, views, factors, pool) if measure_novelty else None

    alignment = model.alignment
    if alignment is not None and query.design is not None:
        # The alignment's rows hold the model's levels first, and the unseen ones after them.
        row_of_term = np.argsort(np.argsort(query.unseen[query.design.is_batch], kind="stable"))
        levels = [row_of_term[terms] for terms in batch_levels(query.design)]
        if curvature is not None:
            absorbed = absorbed_by(parameters, problem, query.unseen, curvature, model.cell_precision)
            alignment = learn_query_shifts(alignment, factors, levels, absorbed)
        factors = alignment.apply(factors, levels)

    built = [view for of_matrix in views for view, _ in of_matrix]
    placed = PlacedCells.of(model.basis.factors(factors, np.float32), model, query.matrices, built)
    for matrix in query.matrices:
        index = model.index_of(matrix.origin)
        placed.weights[:, index] *= _information_share(model.modalities[index].lead_view, matrix.features)
    return placed if unexplained is None else placed._replace(novelty=unexplained)
