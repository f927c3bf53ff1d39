"""Maximise the penalised bound over the cells' factors and the free parameters, together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import FitError
from .cells import Cells
from .chunks import Chunk
from .lbfgs import Direction, Track, choose_direction
from .parameters import Parameters
from .posterior import BOUND, DISPERSION_SCORE, SQUARED_CURVATURE
from .preconditioners import Centred, Diagonal
from .priors import Prior
from .sweep import Sweep, Totals

_MAX_MEMORY = 6
#: Numbers that the steps in the history may take. Beyond it fewer steps are kept, down to one.
_HISTORY_BUDGET = 10**8
_CURVATURE_PERIOD = 5
_MAX_TRIALS = 12
_SUFFICIENT_GAIN = 1e-4


@dataclass(frozen=True, eq=False)
class Ascent:
    parameters: Parameters
    #: The objective at the start and after each iteration.
    objective: list[float]
    converged: bool
    totals: Totals


@dataclass(frozen=True, eq=False)
class _Visit:
    """What each chunk is told for one evaluation."""

    sweep: Sweep
    precision: np.ndarray
    direction: Direction | None
    length: float


def require_finite(objective: list[float], derivatives: np.ndarray | float = 0.0) -> None:
    if not (np.isfinite(objective[-1]) and np.isfinite(derivatives).all()):
        raise FitError(
            f"The objective is not finite at iteration {len(objective)}. "
            "Look for extreme values or offsets, and rescale or remove them."
        )


def _try_cells(chunk: Chunk, state: Any, visit: _Visit) -> tuple[Any, Any]:
    track = None if visit.direction is None else state[0]
    factors = state if track is None else track.moved(visit.direction, visit.length)
    gradient, curvature, shares = visit.sweep.over(chunk, factors)
    pull = factors * visit.precision
    fresh = track is None or visit.sweep.curvature
    precondition = Diagonal(1 / (curvature + visit.precision)) if fresh else state[0].precondition
    penalty = float(np.sum(pull * factors, dtype=float)) / 2
    return (track, Track(factors, gradient - pull, precondition)), (penalty, shares)


def _accept_cells(_: Chunk, state: Any, memory: int) -> tuple[Any, Any]:
    track = state[1] if state[0] is None else state[0].advance(state[1], memory)
    return (track, None), track.products()


def _drop_history(_: Chunk, state: Any) -> tuple[np.ndarray, tuple[()]]:
    return state[0].point, ()


class _Features:
    """The features' side of the objective: turns a sweep's sums into a `Track`."""

    def __init__(self, prior: Prior, free: np.ndarray) -> None:
        self._prior, self._free = prior, free
        self._newton: Centred | None = None

    def track(self, at: Parameters, totals: Totals) -> Track:
        gradient = at.like(0)
        gradient.linear[:] = totals.gradient
        gradient.logits[:] = totals.sums[DISPERSION_SCORE] * at.dispersion_slopes
        gradient.effects[:] = totals.term_gradient.T
        gradient = at.like((gradient.matrix * at.weight[:, None] - self._prior.pull(at)) * self._free)
        if len(totals.moments):
            first, second = np.hsplit(totals.moments, 2)
            curvature = at.like(0)
            curvature.linear[:] = second
            curvature.logits[:] = totals.sums[SQUARED_CURVATURE] * at.dispersion_slopes**2 / 2
            curvature.effects[:] = totals.term_curvature.T
            curvature = at.like(curvature.matrix * at.weight[:, None] + self._prior.precision)
            self._newton = Centred.of(curvature, first[:, : at.n_comps] * at.weight[:, None], self._free)
        assert self._newton is not None
        return Track(at.matrix, gradient.matrix, self._newton.restrained(gradient, self._prior.units))


def maximise(
    cells: Cells,
    parameters: Parameters,
    prior: Prior,
    *,
    free: np.ndarray | None,
    max_iter: int,
    tol: float,
    tick: Callable[[], object] = lambda: None,
) -> Ascent:
    """Climb until an iteration gains, and the next promises, under `tol` per loading and factor.

    Each chunk's state is its factors, before and after. `free` masks the parameters that move; None
    holds them all. A step is taken only if it raises the objective.
    """
    features = None if free is None else _Features(prior, free)
    n_rows = cells.n_cells + (0 if free is None else int(free.any(axis=1).sum()))
    enough = tol * n_rows * parameters.n_comps
    size = cells.n_cells * parameters.n_comps + (0 if free is None else free.size)
    memory = int(np.clip(_HISTORY_BUDGET // size, 1, _MAX_MEMORY))

    def evaluate(at: Parameters, direction: Direction | None, length: float, curvature: bool) -> Any:
        sweep = Sweep.at(at, features=features is not None, curvature=curvature)
        penalty, shares = cells.run(_try_cells, _Visit(sweep, prior.cell_precision, direction, length))
        tick()
        totals = sweep.totals(shares)
        return float(at.weight @ totals.sums[BOUND]) - penalty - prior.penalty(at), totals

    value, totals = evaluate(parameters, None, 0.0, True)
    objective, track, converged = [value], None, False
    while True:
        products = cells.run(_accept_cells, memory)
        if features is not None:
            trial = features.track(parameters, totals)
            track = trial if track is None else track.advance(trial, memory)
            products = tuple(a + b for a, b in zip(products, track.products(), strict=True))
        require_finite(objective, products[1])
        direction = choose_direction(*products)
        gain = objective[-1] - objective[-2] if len(objective) > 1 else np.inf
        converged = bool(max(gain, direction.slope / 2) < enough)
        if converged or len(objective) > max_iter:
            break

        length, curvature = 1.0, len(objective) % _CURVATURE_PERIOD == 0
        for attempt in range(_MAX_TRIALS):
            at = parameters if track is None else replace(parameters, matrix=track.moved(direction, length))
            value, new_totals = evaluate(at, direction, length, curvature)
            promised = length * direction.slope
            if value > objective[-1] + _SUFFICIENT_GAIN * max(promised, 0):
                break
            if attempt == 2:  # the history misleads
                direction, length = choose_direction(*products, plain=True), 0.25
            else:  # the top of the parabola through both values and the slope
                shortfall = promised - (value - objective[-1])
                length *= float(np.clip(promised / (2 * shortfall), 0.1, 0.5)) if shortfall > 0 else 0.1
            if attempt >= 2 and length * direction.slope < 1e-3 * enough:
                break
        if not value > objective[-1]:
            converged = True  # no gain is left that float32 can resolve
            break
        parameters, totals = at, new_totals
        objective.append(value)

    cells.run(_drop_history)
    return Ascent(parameters, objective, converged, totals)
