"""The direction of preconditioned L-BFGS (Nocedal and Wright, Numerical Optimization, section 7.2).

Every array has a row for each of several independent problems. A fit is one problem, whose row holds all that
moves. Placing cells is a problem for each cell.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

#: The past steps that are kept. More would cost time and hardly save an iteration.
MEMORY = 6


def row_dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner product of each pair of rows, as a column in float64."""
    return np.einsum("ik,ik->i", first, second, dtype=float)[:, None]


class PastStep(NamedTuple):
    """A step s, and the fall y of the gradient along it, which together measure the curvature there."""

    step: np.ndarray
    fall: np.ndarray
    #: 1 / s'y, as a column. Zero makes a problem ignore a step along which it was not concave.
    inverse_curvature: np.ndarray

    def take(self, problems: np.ndarray) -> Self:
        return type(self)(*(rows[problems] for rows in self))


def quasi_newton_step(
    gradient: np.ndarray, history: Sequence[PastStep], precondition: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return H g, by the two-loop recursion, in the gradient's precision.

    H estimates the inverse of minus the Hessian. It starts as the preconditioner, and is corrected by each of
    the past steps, which are given oldest first.
    """
    direction = gradient.copy()
    coefficients = []
    for past in reversed(history):
        coefficient = past.inverse_curvature * row_dots(past.step, direction)
        direction -= coefficient.astype(gradient.dtype) * past.fall
        coefficients.append(coefficient)
    direction = precondition(direction)
    for past, coefficient in zip(history, reversed(coefficients), strict=True):
        correction = coefficient - past.inverse_curvature * row_dots(past.fall, direction)
        direction += correction.astype(gradient.dtype) * past.step
    return direction
