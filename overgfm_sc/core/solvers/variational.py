"""Variational EM: learn the priors in a short warm-up, and then climb the penalised bound.

The E-step is exact, and is taken afresh inside every sweep. So the bound is a smooth function of the factors
and the parameters alone, and the M-step is a step of L-BFGS on it.
"""

from collections.abc import Sequence

import numpy as np

from ..execution.cells import Cells
from ..likelihood.parameters import Parameters
from ..linear.axes import with_full_rank
from .ascent import MAX_ITER, TOL, maximise
from .priors import Prior, Shrinkage
from .reparametrise import centre_factors, rotate_factors
from .settings import Settings
from .solution import Solution

#: The warm-up for views that did not give the first factors, and so start far from their optimum.
LONG_WARM_UP = 4, 4


def _free_parameters(parameters: Parameters) -> np.ndarray:
    """Return a mask of all but the slopes on the offset, which are known, and the features of no weight."""
    free = parameters.like((parameters.weight > 0)[:, None])
    free.slopes[:] = 0
    return free.matrix


def learn_prior(
    cells: Cells, factors: np.ndarray, parameters: Parameters, shrinkage: Shrinkage, warm_up: Sequence[int]
) -> tuple[np.ndarray, Parameters, Prior]:
    """Estimate the prior by empirical Bayes after each of the numbers of iterations in `warm_up`.

    Return the factors and parameters that the warm-up reached, and the prior. That then stays fixed, so that
    the objective of the fit itself never falls.
    """
    n_cells = cells.n_cells
    moves_cells = not shrinkage.known_factors
    free = _free_parameters(parameters)
    for n_iter in warm_up:
        prior = shrinkage.prior(parameters, n_cells)
        point, _, _ = maximise(
            cells, factors, parameters, prior, free=free, max_iter=n_iter, tol=TOL, moves_cells=moves_cells
        )
        parameters = point.parameters
        shrinkage = shrinkage.measured(point.totals, n_cells)
        if moves_cells:
            factors, parameters = centre_factors(point.factors, parameters, cells.problem.design)
            information = parameters.weight * shrinkage.curvature
            factors, parameters, inverse = rotate_factors(
                factors, parameters, information, prior.cell_precision
            )
            shrinkage = shrinkage.rotated(inverse)
        shrinkage = shrinkage.refitted(parameters, point.totals, n_cells)
    return factors, parameters, shrinkage.prior(parameters, n_cells)


def fit_variational(
    cells: Cells,
    factors: np.ndarray,
    parameters: Parameters,
    prior: Prior,
    settings: Settings,
    *,
    moves_cells: bool = True,
) -> Solution:
    """Climb from these factors and parameters until the bound, less the prior's penalty, has converged."""
    point, objective, converged = maximise(
        cells,
        factors,
        parameters,
        prior,
        free=_free_parameters(parameters),
        max_iter=settings.max_iter or MAX_ITER,
        tol=TOL if settings.tol is None else settings.tol,
        moves_cells=moves_cells,
    )
    parameters = point.parameters
    if moves_cells:
        factors, parameters = centre_factors(point.factors, parameters, cells.problem.design)
    return Solution(
        factors=with_full_rank(factors),
        parameters=parameters,
        cell_precision=prior.cell_precision,
        curvature=point.totals.curvature / cells.n_cells,
        objective=objective,
        converged=converged,
        score=point.totals.gradient[: parameters.n_comps].T / cells.n_cells,
    )
