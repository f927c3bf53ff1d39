"""`method="paper"` on count matrices: every feature of every view is fitted alike, from all the cells."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..batches.integrate import integrate
from ..data.design import Design
from ..data.problem import Problem
from ..data.views import View
from ..execution.threads import Pool
from ..fitted.columns import Column
from ..fitted.count_matrix import CountMatrix
from ..fitted.model import FittedModel, PlacedCells
from ..fitted.views import build_views
from ..given_views import fit_given_views, model_metric
from ..linear.absence import fitted_pieces
from ..solvers.rank import NComps
from ..solvers.settings import Settings
from .assembly import assemble, with_summaries
from .loadings import solved_modality


def _evenly_weighted(matrix: CountMatrix, views: dict[str, View]) -> list[View]:
    weight = np.full(len(matrix.features), matrix.weight or 1.0)
    weighted = [replace(views[name], weight=weight) for name in matrix.views]
    return [piece for view in weighted for piece in fitted_pieces(view, matrix.absence)]


def embed_as_in_the_paper(
    matrices: Sequence[CountMatrix],
    design: Design | None,
    columns: Sequence[Column],
    n_comps: NComps,
    settings: Settings,
    pool: Pool,
    *,
    whiten: bool,
) -> tuple[FittedModel, PlacedCells]:
    """Do as `embed` does. Algorithm 1 takes no batches, but the plain model without overdispersion does."""
    views = [build_views(matrix, index, "paper", pool) for index, matrix in enumerate(matrices)]
    problem = Problem.of(
        [matrix.source for matrix in matrices],
        [matrix.scan for matrix in matrices],
        [piece for pair in zip(matrices, views, strict=True) for piece in _evenly_weighted(*pair)],
        design,
    )
    solution, ratios, sample = fit_given_views(problem, n_comps, settings, pool)
    metric = model_metric(problem, solution)
    fitted = [solved_modality(*pair, problem, solution, sample) for pair in zip(matrices, views, strict=True)]
    alignment = None
    if design is not None and design.is_batch.any():
        solution, alignment = integrate(problem, sample, solution, metric, settings.seed)

    model = assemble(solution, metric, fitted, columns, alignment, method="paper", whiten=whiten)
    model = replace(with_summaries(model, matrices, solution.factors, sample), singular_value_ratios=ratios)
    return model, PlacedCells.of(model.basis.factors(solution.factors, np.float32), model, matrices, [])
