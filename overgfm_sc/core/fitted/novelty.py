"""How much of each query cell the model cannot explain.

A single cell's residuals are nearly all noise. But those of a type that the reference lacks are shared by its
cells, and so show as principal axes of the query's residuals. Let u_ik be cell i's score on such an axis, and
s_k the axis's variance above the noise. The cell's novelty is N_i / (N_i + E), where N_i = sum_k s_k u_ik^2,
and E is the variance that the model's factors explain in its own cells.
"""

from dataclasses import replace

import numpy as np

from ..data.design import Design, Variable, known_columns
from ..data.problem import Problem
from ..execution.cells import Cells
from ..execution.sample import draw_cells, hold
from ..execution.threads import Pool
from ..likelihood.parameters import Parameters
from ..linear.baseline import Baseline, fit_baselines
from ..linear.pca import principal_components
from ..numerics.guards import TINY

#: The most cells whose residuals give the axes.
NOVELTY_CELLS = 40_000
#: The axes that are sought. The last of them is taken to show the level of the noise.
NOVELTY_AXES = 30
#: The largest axis of pure noise has up to about this many times the variance of that last one.
NOISE_MARGIN = 1.1
#: A feature's noise is at least this share of its variance in the query. Without a floor, a gene that only
#: one cell has would be an axis.
LEAST_NOISE_SHARE = 0.4
#: One axis is needed for what the cells share, and one to show the noise.
FEWEST_QUERY_CELLS = 3


def _prediction(
    problem: Problem,
    v: int,
    baseline: Baseline,
    parameters: Parameters,
    factors: np.ndarray,
    new_batches: bool,
) -> Baseline:
    """Return view v's baseline with the model's coefficients, on [1, offset, design, factors]."""
    known = np.vstack([parameters.intercepts, parameters.slopes, parameters.effects.T])
    if new_batches:  # their effects take each batch's mean residual
        view = problem.views[v]
        present, _ = problem.sources[view.source].locate(0, problem.n_cells)
        design = None if problem.design is None else problem.design.matrix
        weighted = factors if view.cell_weight is None else factors * view.cell_weight[:, None]
        cross = known_columns(problem.n_cells, design, 0)[present].T @ weighted[present]
        known = baseline.coefficients - baseline.on_known(cross) @ parameters.loadings.T
    return replace(baseline, coefficients=np.vstack([known, parameters.loadings.T]))


def _with_factors_in_design(problem: Problem, factors: np.ndarray) -> Problem:
    variables = [] if problem.design is None else list(problem.design.variables)
    variables += [Variable("factor", column) for column in factors.T]
    return replace(problem, design=Design.of(variables))


def novelty(
    problem: Problem, parameters: Parameters, factors: np.ndarray, pool: Pool, *, new_batches: bool
) -> np.ndarray:
    """Return each cell's, from 0 to 1. The problem's views are Gaussian."""
    if problem.n_cells < FEWEST_QUERY_CELLS:
        return np.full(problem.n_cells, np.nan, np.float32)
    sample = hold(problem, draw_cells(problem, NOVELTY_CELLS, 0), pool)
    sampled = sample.of(problem)
    sampled_factors = factors[sample.selector]

    predictions = []
    precisions = []
    explained = TINY
    for v, baseline in enumerate(fit_baselines(Cells(sampled, pool))):
        rows = parameters.rows(parameters.spans[v])
        predictions.append(_prediction(sampled, v, baseline, rows, sampled_factors, new_batches))
        noise = np.maximum(rows.dispersions, LEAST_NOISE_SHARE * baseline.residual_variance)
        precisions.append(1 / (noise + noise.mean()))
        explained += float(precisions[v] @ np.square(rows.loadings).sum(axis=1))

    n_axes = max(1, min(NOVELTY_AXES, sampled.n_cells - 1, len(parameters.matrix)))
    cells = Cells(_with_factors_in_design(sampled, sampled_factors), pool)
    components = principal_components(cells, predictions, precisions, n_axes, 0)
    signal = np.maximum(components.variances - NOISE_MARGIN * components.variances[-1], 0)

    everyone = _with_factors_in_design(sampled if sample.cells is None else problem, factors)
    shared = np.square(components.factors_of(everyone, pool)) @ signal
    return (shared / (shared + explained)).astype(np.float32)
