"""Variational EM: learn the priors in a short warm-up, and then climb the penalised bound."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..execution.cells import Cells
from ..likelihood.parameters import Parameters
from ..linear.axes import with_full_rank
from .ascent import MAX_ITER, TOL, maximise
from .priors import Shrinkage
from .reparametrise import reparametrise
from .settings import Settings
from .solution import Solution

#: The warm-up for views that did not give the first factors, and so start far from their optimum.
LONG_WARM_UP = 4, 4


def fit_variational(
    cells: Cells,
    factors: np.ndarray,
    at: Parameters,
    shrinkage: Shrinkage,
    settings: Settings,
    warm_up: Sequence[int],
    *,
    place: bool = False,
) -> Solution:
    """The priors are estimated after each of the numbers of iterations in `warm_up`, and then stay fixed.

    `place` ends with each cell at its own maximum.
    Under method="paper", which comes here only without overdispersion, nothing is shrunk.
    """
    n, mask, moves_cells = cells.n_cells, at.like((at.weight > 0)[:, None]), not shrinkage.known_factors
    mask.slopes[:] = 0
    climb = partial(maximise, cells, free=mask.matrix, moves_cells=moves_cells)
    cells.set_factors(factors)
    for n_iter in () if settings.method == "paper" else warm_up:
        ascent = climb(at, prior := shrinkage.prior(at, n), max_iter=n_iter, tol=TOL)
        at, shrinkage = ascent.parameters, shrinkage.measured(ascent.totals, n)
        if moves_cells:
            at, inverse = reparametrise(cells, at, at.weight * shrinkage.curvature, prior.cell_precision)
            shrinkage = shrinkage.rotated(inverse)
        shrinkage = shrinkage.refitted(at, ascent.totals, n)

    prior = shrinkage.flat_prior(at) if settings.method == "paper" else shrinkage.prior(at, n)
    max_iter, tol = settings.max_iter or MAX_ITER, TOL if settings.tol is None else settings.tol
    ascent = climb(at, prior, max_iter=max_iter, tol=tol, place=place)
    at = reparametrise(cells, ascent.parameters)[0] if moves_cells else ascent.parameters
    return Solution(
        with_full_rank(cells.factors),
        at,
        prior.cell_precision,
        ascent.totals.curvature / n,
        ascent.objective,
        ascent.converged,
        None if settings.method == "paper" else ascent.totals.gradient[: at.n_comps].T,
    )
