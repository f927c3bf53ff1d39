"""Checks of the plain arguments that several entry points share."""

from numbers import Integral, Real
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import InputError

#: A seed that is drawn lies below this, so that it fits the int32 that `RandomState` draws on some platforms.
DRAWN_SEED_LIMIT = 2**31
#: An integer up to this is used as the seed itself. A larger one could not be stored as int64.
MAX_GIVEN_SEED = 2**63 - 1


def is_count(value: object) -> TypeGuard[int]:
    """Return whether `value` is an integer of at least 1. True does not pass for one."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def draw_seed(random_state: int | np.random.RandomState | None, rng: np.random.Generator | int | None) -> int:
    """Return one seed from `rng`, or else from `random_state`, without touching numpy's global generator."""
    source = random_state if rng is None else rng
    if isinstance(source, np.random.RandomState):
        return int(source.randint(DRAWN_SEED_LIMIT))
    if isinstance(source, Integral) and 0 <= int(source) <= MAX_GIVEN_SEED:
        return int(source)
    try:
        return int(np.random.default_rng(source).integers(DRAWN_SEED_LIMIT))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The seed is {source!r}. Pass an integer from 0 up, a numpy generator or None."
        ) from error


def finite_vector(values: ArrayLike, length: int, name: str, unit: str) -> np.ndarray:
    """Return `values` as `length` finite floats, one for each `unit`. A single number is repeated."""
    try:
        vector = np.broadcast_to(np.squeeze(np.asarray(values, dtype=float)), (length,))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold one number for each {unit} ({length:,}).") from error
    if not np.isfinite(vector).all():
        raise InputError(f"{name} holds NaN or infinite values. Pass a finite number for each {unit}.")
    return vector


def positive_weight(weight: object, name: str) -> float:
    """Return `weight` as a float, and refuse anything but a finite number above zero."""
    if not (isinstance(weight, Real) and 0 < float(weight) < np.inf):
        raise InputError(f"{name} is {weight!r}. Pass a positive number.")
    return float(weight)
