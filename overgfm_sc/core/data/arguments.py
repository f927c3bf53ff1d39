"""Checks of the plain arguments that several entry points share."""

from numbers import Integral, Real
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import InputError


def is_count(value: object) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def draw_seed(random_state: int | np.random.RandomState | None, rng: np.random.Generator | int | None) -> int:
    """One seed from either argument, without touching numpy's global generator."""
    source = random_state if rng is None else rng
    if isinstance(source, np.random.RandomState):
        return int(source.randint(np.iinfo(np.int32).max + 1))
    if isinstance(source, Integral) and 0 <= int(source) <= np.iinfo(np.int64).max:
        return int(source)
    try:
        return int(np.random.default_rng(source).integers(np.iinfo(np.int32).max + 1))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The seed is {source!r}. Pass an integer from 0 up, a numpy generator or None."
        ) from error


def finite_vector(values: ArrayLike, length: int, name: str, unit: str) -> np.ndarray:
    """`values` as one finite float per `unit`; a single number serves them all."""
    try:
        vector = np.broadcast_to(np.squeeze(np.asarray(values, dtype=float)), (length,))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold one number for each {unit} ({length:,}).") from error
    if not np.isfinite(vector).all():
        raise InputError(f"{name} holds NaN or infinite values. Pass a finite number for each {unit}.")
    return vector


def positive_weight(weight: object, name: str) -> float:
    if not (isinstance(weight, Real) and 0 < float(weight) < np.inf):
        raise InputError(f"{name} is {weight!r}. Pass a positive number.")
    return float(weight)
