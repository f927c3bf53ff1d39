"""Fit views as they are given, with no choice or weighting of features: `og.fit`, and the paper's method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .data.problem import Problem
from .execution.cells import Cells
from .execution.sample import Sample, hold, learning_sample
from .execution.threads import Pool
from .linear.axes import Metric, with_full_rank
from .linear.baseline import Baseline, fit_baselines
from .linear.noise import noise_edge
from .linear.pca import principal_components
from .linear.regression import regress
from .paper.algorithm1 import fit_paper, require_feasible
from .solvers.placement import PLACEMENT_TOL, Placer, place_cells
from .solvers.rank import NComps, count_above_noise, n_comps_to_try, rank_by_ratios, singular_value_ratios
from .solvers.settings import Settings
from .solvers.solution import Solution
from .solvers.start import start
from .solvers.variational import LONG_WARM_UP, fit_variational, learn_prior

#: An axis's scale is this power of its signal-to-noise ratio. At 1, which is PCA's rule, the few splits
#: between lineages would swamp those between subtypes.
SCALE_POWER = 0.8
#: Keeps the noise 1 / curvature of a constant feature finite.
_LEAST_CURVATURE = 1e-12


def _start_precisions(problem: Problem, baselines: Sequence[Baseline]) -> list[np.ndarray]:
    """Standardise one view of each source. Dividing by its noise edge keeps a wide one from prevailing."""
    precisions = [np.zeros(len(baseline.mean)) for baseline in baselines]
    leads = {v: problem.views[v] for v in problem.lead_views()}
    for v, lead in leads.items():
        n_varying = sum(problem.varies(view).sum() for view in leads.values() if view.source == lead.source)
        edge = noise_edge(1, n_varying / baselines[v].n_cells)
        # All of a source's views have the same weight, and this one speaks for them.
        n_views = len({view.name for view in problem.views if view.source == lead.source})
        precisions[v] = problem.varies(lead) * n_views * lead.weight / edge / baselines[v].noise
    return precisions


def _solve(cells: Cells, q: int, settings: Settings) -> Solution:
    if settings.is_algorithm_1:
        return fit_paper(cells, q, settings)
    baselines = fit_baselines(cells)
    precisions = _start_precisions(cells.problem, baselines)
    factors = principal_components(cells, baselines, precisions, q, settings.seed).factors
    cells = Cells(cells.problem, cells.pool).keep_tables()
    parameters, shrinkage = start(cells, regress(cells, baselines, factors), factors, settings)
    if settings.method == "paper":  # the plain generalized factor model, by maximum likelihood
        solution = fit_variational(cells, factors, parameters, shrinkage.flat_prior(parameters), settings)
        return replace(solution, score=None)
    return fit_variational(cells, *learn_prior(cells, factors, parameters, shrinkage, LONG_WARM_UP), settings)


def fit_given_views(
    problem: Problem, n_comps: NComps, settings: Settings, pool: Pool
) -> tuple[Solution, np.ndarray | None, Sample]:
    """Return the solution, the ratios behind n_comps="svr", and the cells that it was learnt from.

    The paper's method learns from all the cells, however many.
    """
    q = n_comps_to_try(n_comps, problem, settings)
    if settings.is_algorithm_1:
        require_feasible(problem)
    if settings.method == "paper":
        sample = hold(problem, None, pool)
    else:
        sample = learning_sample(problem, settings.seed, pool)
    cells = sample.open()

    ratios = None
    if n_comps == "auto":
        by_default = replace(settings, method="variational", max_iter=None, tol=None)
        q = count_above_noise(_solve(cells, q, by_default), cells.problem)
    elif n_comps == "svr":
        ratios = singular_value_ratios(_solve(cells, q, settings))
        q = rank_by_ratios(ratios)
    solution = _solve(cells, q, settings)
    if not settings.is_algorithm_1:  # which seldom converges, as in R
        solution.warn_if_stopped(settings)
    if sample.cells is not None:
        placer = Placer.of(solution.parameters, solution.cell_precision, PLACEMENT_TOL)
        solution = replace(solution, factors=with_full_rank(place_cells(problem, placer, pool, share=1)))
    return solution, ratios, sample


def model_metric(problem: Problem, solution: Solution) -> Metric:
    """Return the distance in one view of each source, with each feature measured against its noise."""
    weights = problem.metric(solution.curvature)
    weighted = solution.parameters.loadings * np.sqrt(weights)[:, None]
    noise = float(weights @ (1 / np.maximum(solution.curvature, _LEAST_CURVATURE)))
    return Metric(root=weighted, power=SCALE_POWER, features=weighted, noise=noise)
