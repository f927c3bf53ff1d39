"""Fit views as they are given, with no choice or weighting of features: `og.fit`, and the paper's method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .data.problem import Problem
from .execution.cells import Cells
from .execution.sample import hold, learning_sample
from .execution.threads import Pool
from .linear.axes import Metric, with_full_rank
from .linear.baseline import Baseline, fit_baselines
from .linear.noise import noise_edge
from .linear.pca import principal_components
from .paper.algorithm1 import fit_paper, require_feasible
from .solvers.placement import PLACEMENT_TOL, Placer, place_cells
from .solvers.rank import NComps, count_above_noise, n_comps_to_try, rank_by_ratios, singular_value_ratios
from .solvers.settings import Settings
from .solvers.solution import Solution
from .solvers.start import start
from .solvers.variational import LONG_WARM_UP, fit_variational

#: An axis's scale is this power of its signal-to-noise ratio. At 1, which is PCA's rule, the few splits
#: between lineages would swamp those between subtypes.
SCALE_POWER = 0.8


def _start_precisions(problem: Problem, baselines: Sequence[Baseline]) -> list[np.ndarray]:
    """z-scores of one view of each source. Dividing by its noise edge keeps a wide source from prevailing."""
    views, precisions = problem.views, [np.zeros(len(base.mean)) for base in baselines]
    for v in problem.lead_views():
        varies, base = problem.varies(views[v]), baselines[v]
        weight = sum(view.weight for view in views if view.source == views[v].source)
        precisions[v] = varies * weight / noise_edge(1, varies.sum() / base.n_cells) / base.noise
    return precisions


def _solve(cells: Cells, q: int, settings: Settings) -> Solution:
    if settings.is_algorithm_1:
        return fit_paper(cells, q, settings)
    baselines = fit_baselines(cells)
    precisions = _start_precisions(cells.problem, baselines)
    factors = principal_components(cells, baselines, precisions, q, settings.seed).factors
    cells = cells.with_views(cells.problem.views).keep_tables()
    return fit_variational(
        cells, factors, *start(cells, baselines, factors, settings), settings, LONG_WARM_UP
    )


def fit_given_views(
    problem: Problem, n_comps: NComps, settings: Settings, pool: Pool
) -> tuple[Solution, np.ndarray | None]:
    """With the ratios behind n_comps="svr". The paper's method learns from all the cells, however many."""
    q, ratios = n_comps_to_try(n_comps, problem, settings), None
    if settings.is_algorithm_1:
        require_feasible(problem)
    sample = (
        hold(problem, None, pool)
        if settings.method == "paper"
        else learning_sample(problem, settings.seed, pool)
    )
    cells = sample.open()
    if n_comps == "auto":
        default = replace(settings, method="variational", max_iter=None, tol=None)
        q = count_above_noise(_solve(cells, q, default), cells.problem)
    elif n_comps == "svr":
        ratios = singular_value_ratios(_solve(cells, q, settings))
        q = rank_by_ratios(ratios)
    solution = _solve(cells, q, settings)
    if not settings.is_algorithm_1:  # which seldom converges, as in R
        solution.warn_if_stopped()
    if sample.cells is not None:
        placer = Placer.of(solution.parameters, solution.cell_precision, PLACEMENT_TOL)
        solution = replace(solution, factors=with_full_rank(place_cells(problem, placer, pool, share=1)))
    return solution, ratios


def model_metric(problem: Problem, solution: Solution) -> Metric:
    """The distance in one view of each source, with each feature measured against its own noise."""
    weights = problem.metric(solution.curvature)
    weighted = solution.parameters.loadings * np.sqrt(weights)[:, None]
    return Metric(
        weighted, SCALE_POWER, weighted, float(weights @ (1 / np.maximum(solution.curvature, 1e-12)))
    )
