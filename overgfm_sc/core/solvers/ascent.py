"""Maximise the penalised bound over the cells' factors and the free parameters, together."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._errors import FitError
from ..execution.cells import Cells, add
from ..execution.chunks import Chunk
from ..likelihood.parameters import Parameters
from ..likelihood.sums import FeatureSums, Share
from ..likelihood.sweep import Sweep
from ..numerics.lbfgs import (
    Direction,
    Preconditioner,
    Products,
    Track,
    choose_direction,
    line_search,
    memory_for,
)
from .placement import CURVATURE_PERIOD, PLACEMENT_TOL, Placer
from .preconditioners import Centred, Diagonal
from .priors import Prior

#: The defaults of `og.fit`. The tolerance is in nats for each factor value and loading.
MAX_ITER, TOL = 300, 1e-3


@dataclass(frozen=True, eq=False)
class Ascent:
    parameters: Parameters
    #: The objective at the start and after each iteration.
    objective: list[float]
    converged: bool
    totals: FeatureSums


@dataclass(frozen=True, eq=False)
class _Visit:
    """What each chunk is told for one evaluation."""

    sweep: Sweep
    precision: np.ndarray


def require_finite(objective: list[float], derivatives: np.ndarray | float = 0.0) -> None:
    if not (np.isfinite(objective[-1]) and np.isfinite(derivatives).all()):
        raise FitError(
            f"The objective is not finite at iteration {len(objective)}. "
            "Look for extreme values or offsets, and rescale or remove them."
        )


class _Climb(NamedTuple):
    """A chunk's state during an ascent: its factors' track, and a step on it that is not yet accepted."""

    accepted: Track
    trial: Track | None = None


class _Score(NamedTuple):
    """A chunk's part of the objective."""

    penalty: float
    shares: tuple[Share, ...]


def _measure(chunk: Chunk, factors: np.ndarray, visit: _Visit, earlier: Track | None) -> tuple[Track, _Score]:
    gradient, curvature, shares = visit.sweep.over(chunk.tables(), factors)
    pull = factors * visit.precision
    if earlier is None or visit.sweep.curvature:
        precondition: Preconditioner = Diagonal(visit.sweep.cells / (curvature + visit.precision))
    else:
        precondition = earlier.precondition
    penalty = float(np.sum(pull * factors, dtype=float)) / 2
    return Track(factors, gradient - pull, precondition), _Score(penalty, shares)


def _begin(chunk: Chunk, factors: np.ndarray, visit: _Visit) -> tuple[_Climb, _Score]:
    track, score = _measure(chunk, factors, visit, None)
    return _Climb(track), score


def _try(
    chunk: Chunk, climb: _Climb, visit: _Visit, direction: Direction, length: float
) -> tuple[_Climb, _Score]:
    trial, score = _measure(chunk, climb.accepted.moved(direction, length), visit, climb.accepted)
    return _Climb(climb.accepted, trial), score


def _accept(_: Chunk, climb: _Climb, memory: int) -> tuple[_Climb, Products]:
    track = climb.accepted if climb.trial is None else climb.accepted.advance(climb.trial, memory)
    return _Climb(track), track.products()


def _end(_: Chunk, climb: _Climb) -> tuple[np.ndarray, None]:
    return climb.accepted.point, None


def _place(chunk: Chunk, climb: _Climb, placer: Placer) -> tuple[np.ndarray, None]:
    """Cells that are nearly at their maximum take one more step. The few that are not are placed."""
    track = climb.accepted
    step = track.precondition(track.gradient)
    factors, far = track.point + step, placer.is_far(track.gradient, step)
    if far.any():
        factors[far] = placer.place(chunk, far, track.point[far])
    return factors, None


class _Features:
    """The features' side of the objective: turns a sweep's sums into a `Track`."""

    def __init__(self, prior: Prior, free: np.ndarray) -> None:
        self._prior, self._free = prior, free
        self._newton: Centred | None = None

    def track(self, at: Parameters, totals: FeatureSums) -> Track:
        gradient = at.like(0)
        gradient.linear[:] = totals.gradient.T
        gradient.logits[:] = totals.dispersion_score * at.dispersion_slopes
        gradient.effects[:] = totals.term_gradient.T
        gradient = at.like((gradient.matrix * at.weight[:, None] - self._prior.pull(at)) * self._free)
        if len(totals.moments):
            first, second = np.hsplit(totals.moments.T, 2)
            curvature = at.like(0)
            curvature.linear[:] = second
            curvature.logits[:] = totals.squared_curvature * at.dispersion_slopes**2 / 2
            curvature.effects[:] = totals.term_curvature.T
            curvature = at.like(curvature.matrix * at.weight[:, None] + self._prior.precision)
            self._newton = Centred.of(curvature, first[:, : at.n_comps] * at.weight[:, None], self._free)
        assert self._newton is not None
        return Track(at.matrix, gradient.matrix, self._newton.damped(gradient, self._prior.units))


def maximise(
    cells: Cells,
    parameters: Parameters,
    prior: Prior,
    *,
    free: np.ndarray,
    max_iter: int,
    tol: float,
    moves_cells: bool = True,
    place: bool = False,
) -> Ascent:
    """Climb until an iteration gains, and the next promises, under `tol` for each number that moves.

    Each chunk's state is its factors, before and after. `free` masks the parameters that move.
    A step is taken only if it raises the objective. `place` ends with each cell at its own maximum.
    """
    features = _Features(prior, free)
    enough = tol * (moves_cells * cells.n_cells * parameters.n_comps + int(np.count_nonzero(free)))
    memory = memory_for(cells.n_cells * parameters.n_comps + free.size)

    def evaluate(
        at: Parameters, step: tuple[Direction, float] | None, curvature: bool
    ) -> tuple[float, FeatureSums]:
        sweep = replace(Sweep.at(at, features=True, curvature=curvature), cells=moves_cells)
        visit = _Visit(sweep, prior.cell_precision)
        penalty, shares = cells.run(_begin, visit) if step is None else cells.run(_try, visit, *step)
        totals = visit.sweep.totals(shares)
        return float(at.weight @ totals.bound) - penalty - prior.penalty(at), totals

    def attempt(
        track: Track, curvature: bool, direction: Direction, length: float
    ) -> tuple[float, tuple[Parameters, FeatureSums]]:
        at = replace(parameters, matrix=track.moved(direction, length))
        value, totals = evaluate(at, (direction, length), curvature)
        return value, (at, totals)

    value, totals = evaluate(parameters, None, True)
    objective, track, converged = [value], None, False
    while True:
        trial = features.track(parameters, totals)
        track = trial if track is None else track.advance(trial, memory)
        products = add(cells.run(_accept, memory), track.products())
        require_finite(objective, products.preconditioned)
        gain = objective[-1] - objective[-2] if len(objective) > 1 else np.inf
        converged = bool(max(gain, choose_direction(*products).slope / 2) < enough)
        if converged or len(objective) > max_iter:
            break

        # Cells and features each take a Newton step that would suffice alone, so the first is halved.
        step = partial(attempt, track, len(objective) % CURVATURE_PERIOD == 0)
        value, reached = line_search(step, objective[-1], products, 0.5 if len(objective) == 1 else 1, enough)
        if not value > objective[-1]:
            converged = True  # no gain is left that float32 can resolve
            break
        parameters, totals = reached
        objective.append(value)

    if place:
        cells.run(_place, Placer.of(parameters, prior.cell_precision, PLACEMENT_TOL))
    else:
        cells.run(_end)
    return Ascent(parameters, objective, converged, totals)
