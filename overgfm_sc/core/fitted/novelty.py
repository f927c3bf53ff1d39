"""How much of each query cell the reference cannot explain.

A cell's own residuals are nearly all noise. But those of a type that the reference lacks are shared by
its cells, and so show as principal axes of the query's residuals. Novelty is a cell's squared length along
such axes, as a share of that and of the variance that the reference explains.
"""

from dataclasses import replace

import numpy as np

from ..data.design import Design, Variable, known_columns
from ..data.problem import Problem
from ..execution.cells import Cells
from ..execution.passes import over_cells
from ..execution.sample import draw_cells, hold
from ..execution.threads import Pool
from ..likelihood.parameters import Parameters
from ..linear.baseline import LOG_NOISE_FLOOR, Baseline, fit_baselines
from ..linear.pca import principal_components
from ..solvers.rank import EDGE_MARGIN
from ..solvers.settings import DEFAULT_COMPS

#: The most cells whose residuals give the axes.
NOVELTY_CELLS = 40_000


def _expected(
    problem: Problem, v: int, base: Baseline, own: Parameters, factors: np.ndarray, *, new_batches: bool
) -> Baseline:
    """With the reference's prediction as its coefficients, on [1, offset, design, factors]."""
    known = np.vstack([own.intercepts, own.slopes, own.effects.T])
    if new_batches:  # their effects take each batch's mean residual
        view, cells = problem.views[v], problem.sources[problem.views[v].source].locate(0, problem.n_cells)[0]
        design = None if problem.design is None else problem.design.matrix
        weighted = factors if view.cell_weight is None else factors * view.cell_weight[:, None]
        cross = known_columns(problem.n_cells, design, 0)[cells].T @ weighted[cells]
        known = base.coefficients - base.on_known(cross) @ own.loadings.T
    return replace(base, coefficients=np.vstack([known, own.loadings.T]))


def _with_factors(problem: Problem, factors: np.ndarray) -> Problem:
    variables = [] if problem.design is None else list(problem.design.variables)
    return replace(problem, design=Design.of(variables + [Variable("factor", own) for own in factors.T]))


def novelty(
    problem: Problem, at: Parameters, factors: np.ndarray, pool: Pool, *, new_batches: bool
) -> np.ndarray:
    """From 0 to 1. The problem's views are Gaussian, and `at` has their parameters for uncentred data."""
    if problem.n_cells < 3:  # one axis is needed for what they share, and one to show the noise
        return np.full(problem.n_cells, np.nan, np.float32)
    at = at.like(at.matrix)
    at.intercepts[:] = problem.centring.centred(at.intercepts, at.slopes)
    sample = hold(problem, draw_cells(problem, NOVELTY_CELLS, 0), pool)
    seen, own_factors = sample.of(problem), factors[sample.selector]
    baselines, precisions, explained = [], [], 1e-30
    cells = Cells(seen, pool)
    for v, (base, span) in enumerate(zip(fit_baselines(cells), at.spans, strict=True)):
        own = at.rows(span)
        baselines.append(_expected(seen, v, base, own, own_factors, new_batches=new_batches))
        # Without a floor, a gene that only one cell has would be an axis.
        noise = np.maximum(own.dispersions, LOG_NOISE_FLOOR * base.residual_variance)
        precisions.append(1 / (noise + noise.mean()))
        explained += float(precisions[v] @ np.square(own.loadings).sum(axis=1))

    q = max(1, min(DEFAULT_COMPS, seen.n_cells - 1, len(at.matrix)))
    cells = Cells(_with_factors(seen, own_factors), pool)
    found = principal_components(cells, baselines, precisions, q, 0)
    signal = np.maximum(found.variances - EDGE_MARGIN * found.variances[-1], 0)
    whole = _with_factors(seen if sample.cells is None else problem, factors)
    scores = np.vstack(over_cells(found.score, whole.sources, whole.views, whole.design, pool, share=1))
    shared = np.square(scores) @ signal
    return (shared / (shared + explained)).astype(np.float32)
