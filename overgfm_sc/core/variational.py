"""The default method: start, learn the prior, then climb the penalised bound."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .ascent import maximise
from .cells import Cells
from .chunks import Chunk, chunk_rows
from .gauge import regauge
from .parameters import Parameters
from .placement import gather_factors
from .posterior import CURVATURE
from .priors import Shrinkage
from .problem import Problem
from .solution import Settings, Solution
from .start import start
from .threads import Pool

MAX_ITER, TOL = 300, 1e-3
#: Iterations before each estimate of the prior. It is then fixed, so that the objective never falls.
_WARM_UP = 4, 4
#: With over twice as many cells, the warm-up runs on about this many.
SAMPLE_SIZE = 12_000


def _leverage(_: Chunk, factors: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    return factors, [np.einsum("ik,ik->i", factors, factors)]


def _draw_sample(cells: Cells, problem: Problem, seed: int) -> Cells:
    """Half at random and half by leverage on the starting factors, which favours rare types."""
    leverage = np.concatenate(cells.run(_leverage)).astype(float)
    chance = SAMPLE_SIZE / 2 * (1 / len(leverage) + leverage / max(leverage.sum(), 1e-30))
    keep = np.random.default_rng(seed).random(len(leverage)) < chance
    return cells.sample(
        keep, chunk_rows(2 * SAMPLE_SIZE, problem.spans[-1].stop, len(problem.term_variances))
    )


def _with_ones(factors: np.ndarray) -> np.ndarray:
    return np.column_stack([factors, np.ones(len(factors))])


def _carry_over(_: Chunk, factors: np.ndarray, regression: np.ndarray) -> tuple[np.ndarray, Any]:
    """Move a cell's starting factors as the sample's moved."""
    return (_with_ones(factors) @ regression).astype(np.float32), ()


def _learn_prior(
    cells: Cells,
    problem: Problem,
    at: Parameters,
    shrinkage: Shrinkage,
    free: np.ndarray,
    tick: Callable[[], Any],
) -> tuple[Parameters, Shrinkage]:
    n = cells.n_cells
    for n_iter in _WARM_UP:
        prior = shrinkage.prior(at, n)
        ascent = maximise(cells, at, prior, free=free, max_iter=n_iter, tol=TOL, tick=tick)
        shrinkage = shrinkage.measured(ascent.totals, n)
        information = at.weight * shrinkage.curvature
        at, inverse = regauge(cells, ascent.parameters, problem.design, information, prior.cell_precision)
        shrinkage = shrinkage.rotated(inverse).refitted(at, ascent.totals, n)
    return at, shrinkage


def fit_variational(problem: Problem, q: int, settings: Settings, pool: Pool) -> Solution:
    """Under method="paper", which comes here only without overdispersion, nothing is shrunk."""
    cells, tick = problem.open(pool), settings.tick
    max_iter, tol = settings.max_iter or MAX_ITER, TOL if settings.tol is None else settings.tol
    at, shrinkage = start(cells, problem, q, settings)
    mask = at.like((at.weight > 0)[:, None])
    mask.slopes[:] = 0
    free = mask.matrix

    if settings.method == "paper":
        prior = shrinkage.flat_prior(at)
    elif cells.n_cells <= 2 * SAMPLE_SIZE:
        at, shrinkage = _learn_prior(cells, problem, at, shrinkage, free, tick)
        prior = shrinkage.prior(at, cells.n_cells)
    else:
        sample = _draw_sample(cells, problem, settings.seed)
        before = gather_factors(sample)
        at, shrinkage = _learn_prior(sample, problem, at, shrinkage, free, tick)
        cells.run(_carry_over, np.linalg.lstsq(_with_ones(before), gather_factors(sample), rcond=None)[0])
        del sample
        prior = shrinkage.prior(at, cells.n_cells)

    ascent = maximise(cells, at, prior, free=free, max_iter=max_iter, tol=tol, tick=tick)
    at, _ = regauge(cells, ascent.parameters, problem.design)
    curvature = ascent.totals.sums[CURVATURE] / cells.n_cells
    score = None if settings.method == "paper" else ascent.totals.gradient[:, :q]
    return Solution(
        gather_factors(cells), at, prior.cell_precision, curvature, ascent.objective, ascent.converged, score
    )
