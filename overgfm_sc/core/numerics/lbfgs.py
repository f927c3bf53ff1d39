"""Preconditioned L-BFGS for a vector whose parts live apart.

Each part (a chunk's factors, the features' parameters) keeps its own `Track`. The compact form of
Byrd, Nocedal and Schnabel (1994) needs only a few inner products summed over the parts.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np

Preconditioner = Callable[[np.ndarray], np.ndarray]
T = TypeVar("T")
#: Steps in the history, and the numbers that they may take. Beyond that fewer are kept, down to one.
MEMORY, BUDGET = 6, 2**24
#: The line search: its most trials, and Armijo's share of the promised gain.
MAX_TRIALS, SUFFICIENT_GAIN = 12, 1e-4


def memory_for(size: int) -> int:
    return int(np.clip(BUDGET // size, 1, MEMORY))


@dataclass(frozen=True)
class Direction:
    """scale P (gradient - changes' @ on_changes) + steps' @ on_steps, for the preconditioner P."""

    scale: float
    on_steps: np.ndarray
    on_changes: np.ndarray
    #: The objective's derivative along it.
    slope: float


class Products(NamedTuple):
    """With V = [changes, gradient] and the preconditioner P. They add up over the parts."""

    #: steps' V
    with_steps: np.ndarray
    #: V' P V
    preconditioned: np.ndarray


@dataclass(frozen=True, eq=False)
class Track:
    point: np.ndarray
    gradient: np.ndarray
    precondition: Preconditioner
    #: Past steps and the falls in the gradient along them, oldest first.
    steps: tuple[np.ndarray, ...] = ()
    changes: tuple[np.ndarray, ...] = ()

    def advance(self, to: Self, memory: int) -> Self:
        """Accept the trial `to`."""
        steps = (*self.steps, to.point - self.point)[-memory:]
        changes = (*self.changes, self.gradient - to.gradient)[-memory:]
        return replace(to, steps=steps, changes=changes)

    def products(self) -> Products:
        vectors = np.stack([*self.changes, self.gradient])
        flat = vectors.reshape(len(vectors), -1)
        steps = np.array([flat @ step.ravel() for step in self.steps]).reshape(-1, len(flat))
        return Products(steps, flat @ self.precondition(vectors).reshape(flat.shape).T)

    def moved(self, direction: Direction, length: float) -> np.ndarray:
        rest = self.gradient.copy()
        for weight, change in zip(direction.on_changes.tolist(), self.changes, strict=True):
            rest -= weight * change
        point = self.precondition(rest) * (length * direction.scale)
        for weight, step in zip(direction.on_steps.tolist(), self.steps, strict=True):
            point += (length * weight) * step
        return point + self.point


def choose_direction(with_steps: np.ndarray, preconditioned: np.ndarray, *, plain: bool = False) -> Direction:
    """The direction of ascent from the summed `Track.products`. `plain` ignores the history."""
    n_pairs = len(with_steps)
    on_steps, on_changes = np.zeros(n_pairs), np.zeros(n_pairs)
    # Only steps along which the objective was concave describe its curvature.
    used = np.flatnonzero((np.diag(with_steps) > 0) & (np.diag(preconditioned)[:-1] > 0))
    if plain or len(used) == 0:
        return Direction(1.0, on_steps, on_changes, float(preconditioned[-1, -1]))
    upper = np.triu(with_steps[np.ix_(used, used)])
    scale = float(upper[-1, -1] / preconditioned[used[-1], used[-1]])
    steps_gradient, changes_gradient = with_steps[used, -1], scale * preconditioned[used, -1]
    first = np.linalg.solve(upper, steps_gradient)
    middle = np.diag(np.diag(upper)) + scale * preconditioned[np.ix_(used, used)]
    second = np.linalg.solve(upper.T, middle @ first - changes_gradient)
    on_changes[used], on_steps[used] = first, second
    slope = scale * preconditioned[-1, -1] - first @ changes_gradient + second @ steps_gradient
    return Direction(scale, on_steps, on_changes, float(slope))


def line_search(
    evaluate: Callable[[Direction, float], tuple[float, T]],
    start: float,
    products: Products,
    length: float,
    negligible: float,
) -> tuple[float, T]:
    """Backtrack until the value rises enough above `start`, or a step promises a `negligible` gain.

    Returns the last evaluation.
    """
    direction = choose_direction(*products)
    for attempt in range(MAX_TRIALS):
        (value, result), promised = evaluate(direction, length), length * direction.slope
        if value > start + SUFFICIENT_GAIN * max(promised, 0):
            break
        if attempt == 2:  # the history misleads
            direction, length = choose_direction(*products, plain=True), 0.25
        else:  # the top of the parabola through both values and the slope
            shortfall = promised - (value - start)
            length *= float(np.clip(promised / (2 * shortfall), 0.1, 0.5)) if shortfall > 0 else 0.1
        if attempt >= 2 and length * direction.slope < 1e-3 * negligible:
            break
    return value, result
