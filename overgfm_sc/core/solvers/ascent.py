"""Maximise the penalised bound over the cells' factors and the features' parameters, together.

The objective is sum_j w_j bound_j - sum_i h_i' P h_i / 2 - penalty(parameters), where w_j is a feature's
weight and P the diagonal precision of the factors' prior. One sweep over the cells gives it with its
gradient. L-BFGS climbs it in one vector, which holds the parameters and then, if they move, the factors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._errors import FitError
from ..execution.cells import Cells
from ..execution.chunks import Chunk
from ..likelihood.parameters import Parameters
from ..likelihood.sums import FeatureSums
from ..likelihood.sweep import Sweep
from ..numerics.lbfgs import MEMORY, PastStep, quasi_newton_step, row_dots
from .preconditioners import Centred
from .priors import Prior

#: The default limit on iterations, which only a fit in trouble reaches.
MAX_ITER = 300
#: The default tolerance of `og.fit`, in nats for each factor value and parameter that moves.
TOL = 1e-3
#: Curvatures cost two more products and change slowly, so they are renewed only every so many iterations.
CURVATURE_PERIOD = 5
#: The most numbers in the past steps. A larger problem keeps fewer steps, down to one.
HISTORY_ENTRIES = 2**24
#: Cells and features each take a Newton step that would suffice alone, so the first step is halved.
FIRST_LENGTH = 0.5
#: The most steps that one line search tries.
MAX_TRIALS = 12
#: Armijo's condition: a step is taken if it gains this share of what its slope promises.
SUFFICIENT_GAIN = 1e-4
#: After this many failed trials the history is taken to mislead, and the search starts again without it.
TRIALS_WITH_HISTORY = 3
#: The length of the first trial without the history.
RESTART_LENGTH = 0.25
#: A failed step is shortened by a factor in this range.
SHORTENING = 0.1, 0.5
#: The search gives up on a step that promises less than this share of the tolerance.
NEGLIGIBLE_SHARE = 1e-3

Preconditioner = Callable[[np.ndarray], np.ndarray]


class Point(NamedTuple):
    """Some factors and parameters, with what a sweep measured there."""

    factors: np.ndarray
    parameters: Parameters
    objective: float
    totals: FeatureSums
    #: Cells x factors: the objective's gradient, and its curvature if the sweep measured that.
    cell_gradient: np.ndarray
    cell_curvature: np.ndarray


def require_finite(objective: list[float], derivatives: np.ndarray | float = 0.0) -> None:
    if not (np.isfinite(objective[-1]) and np.isfinite(derivatives).all()):
        raise FitError(
            f"The objective is not finite at iteration {len(objective)}. "
            "Look for extreme values or offsets, and rescale or remove them."
        )


def _sweep_chunk(chunk: Chunk, sweep: Sweep, factors: np.ndarray) -> tuple:
    terms = sweep.over(chunk.tables(), factors[chunk.index])
    return [terms.cell_gradient], [terms.cell_curvature], terms.shares


@dataclass(frozen=True, eq=False)
class _Objective:
    """The penalised bound as a function of one row vector."""

    cells: Cells
    prior: Prior
    #: A mask of the parameters that move, and whether the factors do.
    free: np.ndarray
    moves_cells: bool

    def evaluate(self, factors: np.ndarray, parameters: Parameters, *, curvature: bool) -> Point:
        sweep = replace(Sweep.at(parameters, features=True, curvature=curvature), cells=self.moves_cells)
        gradients, curvatures, shares = self.cells.sum(_sweep_chunk, sweep, factors)
        totals = sweep.totals(shares)
        pull = factors * self.prior.cell_precision
        penalty = float(np.sum(pull * factors, dtype=float)) / 2 + self.prior.penalty(parameters)
        return Point(
            factors=factors,
            parameters=parameters,
            objective=float(parameters.weight @ totals.bound) - penalty,
            totals=totals,
            cell_gradient=np.vstack(gradients) - pull,
            cell_curvature=np.vstack(curvatures) + self.prior.cell_precision,
        )

    def join(self, of_parameters: np.ndarray, of_factors: np.ndarray) -> np.ndarray:
        parts = [of_parameters, of_factors] if self.moves_cells else [of_parameters]
        return np.concatenate(parts, axis=None, dtype=np.float32)[None]

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undo `join`. The factors' part has no columns if they do not move."""
        of_parameters, of_factors = np.split(vector[0], [self.free.size])
        return of_parameters.reshape(self.free.shape), of_factors.reshape(self.cells.n_cells, -1)

    def moved(self, point: Point, step: np.ndarray, *, curvature: bool) -> Point:
        parameter_step, factor_step = self.split(step)
        factors = point.factors + factor_step if self.moves_cells else point.factors
        parameters = replace(point.parameters, matrix=point.parameters.matrix + parameter_step)
        return self.evaluate(factors, parameters, curvature=curvature)

    def parameter_gradient(self, point: Point) -> Parameters:
        parameters = point.parameters
        of_bound = parameters.like(0)
        of_bound.linear[:] = point.totals.gradient.T
        of_bound.logits[:] = point.totals.dispersion_score * parameters.dispersion_slopes
        of_bound.effects[:] = point.totals.term_gradient.T
        gradient = of_bound.matrix * parameters.weight[:, None] - self.prior.pull(parameters)
        return parameters.like(gradient * self.free)

    def inverse_curvature(self, point: Point) -> Centred:
        """Return that of the parameters, from a point at which curvatures were measured."""
        parameters = point.parameters
        weight = parameters.weight[:, None]
        first_moments, second_moments = np.hsplit(point.totals.moments.T, 2)
        of_bound = parameters.like(0)
        of_bound.linear[:] = second_moments
        of_bound.logits[:] = point.totals.squared_curvature * parameters.dispersion_slopes**2 / 2
        of_bound.effects[:] = point.totals.term_curvature.T
        diagonal = parameters.like(of_bound.matrix * weight + self.prior.precision)
        return Centred.of(diagonal, first_moments[:, : parameters.n_comps] * weight, self.free)

    def preconditioner(self, of_parameters: Centred, cell_curvature: np.ndarray) -> Preconditioner:
        def precondition(vector: np.ndarray) -> np.ndarray:
            parameter_part, factor_part = self.split(vector)
            if self.moves_cells:
                factor_part = factor_part / cell_curvature
            return self.join(of_parameters(parameter_part), factor_part)

        return precondition


def _direction(gradient: np.ndarray, history: Sequence[PastStep], precondition: Preconditioner) -> np.ndarray:
    """Return L-BFGS's step, with the preconditioner P scaled by s'y / y'Py of the last concave step."""
    concave = [past for past in history if past.inverse_curvature.item() > 0]
    if not concave:
        return precondition(gradient)
    last = concave[-1]
    inverse_scale = (last.inverse_curvature * row_dots(last.fall, precondition(last.fall))).item()
    if not inverse_scale > 0:
        return precondition(gradient)
    return quasi_newton_step(gradient, concave, lambda vector: precondition(vector) / inverse_scale)


def _line_search(
    evaluate: Callable[[np.ndarray], Point],
    start: float,
    gradient: np.ndarray,
    step: np.ndarray,
    precondition: Preconditioner,
    enough: float,
) -> tuple[Point, np.ndarray]:
    """Shorten a step until the objective rises enough above `start`. Return the last trial and its step."""
    for n_trials in range(1, MAX_TRIALS + 1):
        tried = step
        reached = evaluate(tried)
        promised = row_dots(gradient, tried).item()
        gain = reached.objective - start
        if gain > SUFFICIENT_GAIN * max(promised, 0):
            break
        if n_trials == TRIALS_WITH_HISTORY:
            step = RESTART_LENGTH * precondition(gradient)
        elif promised > gain:  # go to the top of the parabola through both values and the slope
            step = tried * float(np.clip(promised / (2 * (promised - gain)), *SHORTENING))
        else:
            step = tried * SHORTENING[0]
        if n_trials >= TRIALS_WITH_HISTORY and row_dots(gradient, step).item() < NEGLIGIBLE_SHARE * enough:
            break
    return reached, tried


def _past_step(step: np.ndarray, fall: np.ndarray) -> PastStep:
    curvature = row_dots(step, fall)
    return PastStep(step, fall, 1 / curvature if curvature.item() > 0 else 0 * curvature)


def maximise(
    cells: Cells,
    factors: np.ndarray,
    parameters: Parameters,
    prior: Prior,
    *,
    free: np.ndarray,
    max_iter: int,
    tol: float,
    moves_cells: bool = True,
) -> tuple[Point, list[float], bool]:
    """Climb until an iteration gains, and the next promises, under `tol` for each number that moves.

    `free` masks the parameters that move. A step is taken only if it raises the objective. Return the last
    point, the objective at the start and after each iteration, and whether the ascent converged.
    """
    function = _Objective(cells, prior, free, moves_cells)
    n_moving = int(np.count_nonzero(free)) + (factors.size if moves_cells else 0)
    enough = tol * n_moving
    memory = int(np.clip(HISTORY_ENTRIES // (factors.size + free.size), 1, MEMORY))

    point = function.evaluate(factors, parameters, curvature=True)
    objective = [point.objective]
    history: list[PastStep] = []
    last_step = last_gradient = None
    while True:
        if len(point.totals.moments):  # curvatures were measured here, as they are at the first point
            inverse_curvature = function.inverse_curvature(point)
            cell_curvature = point.cell_curvature
        parameter_gradient = function.parameter_gradient(point)
        damped = inverse_curvature.damped(parameter_gradient, prior.units)
        precondition = function.preconditioner(damped, cell_curvature)
        gradient = function.join(parameter_gradient.matrix, point.cell_gradient)
        if last_step is not None:
            history = [*history, _past_step(last_step, last_gradient - gradient)][-memory:]

        step = _direction(gradient, history, precondition)
        promised = row_dots(gradient, step).item() / 2
        require_finite(objective, promised)
        last_gain = objective[-1] - objective[-2] if len(objective) > 1 else np.inf
        converged = max(last_gain, promised) < enough
        if converged or len(objective) > max_iter:
            return point, objective, converged

        evaluate = partial(function.moved, point, curvature=len(objective) % CURVATURE_PERIOD == 0)
        step *= FIRST_LENGTH if len(objective) == 1 else 1
        reached, last_step = _line_search(evaluate, point.objective, gradient, step, precondition, enough)
        if not reached.objective > point.objective:
            # The search failed. Rounding in float32 does that to a very tight `tol`, and then the default
            # one is met. Anything else is a breakdown.
            return point, objective, promised < max(tol, TOL) * n_moving
        point = reached
        last_gradient = gradient
        objective.append(point.objective)
