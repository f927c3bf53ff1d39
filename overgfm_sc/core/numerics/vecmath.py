"""Branch-free float32 exp and log. numba's own do not vectorise without SVML."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from .jit import Intrinsic, scalar

# numba widens float32 to float64 when it meets a Python literal, hence the typed constants.
f32 = cast(Callable[[float], float], np.float32)
i32 = cast(Callable[[float | np.bool_], int], np.int32)
ZERO, HALF, ONE, TWO = f32(0), f32(0.5), f32(1), f32(2)
_LN2 = f32(np.log(2))
_LOG2E = f32(1 / np.log(2))
_MANTISSA = f32(2**23)


def _bitcast(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
) -> ir.Value:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@intrinsic
def _as_float(_: object, bits: types.Integer) -> Intrinsic:
    return types.float32(types.int32), _bitcast


@intrinsic
def _as_bits(_: object, value: types.Float) -> Intrinsic:
    return types.int32(types.float32), _bitcast


@scalar
def clip(x: float, low: float, high: float) -> float:
    """Clip, letting NaN through."""
    x = low if x < low else x
    return high if x > high else x


@scalar
def exp_remainder(r: float) -> float:
    """exp(r) - 1 - r for |r| <= 0.35, without cancellation."""
    return r * r * (HALF + r * (f32(1 / 6) + r * (f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720)))))


@scalar
def exp(x: float) -> float:
    """exp(x) to 1e-6, held within exp(-40) and exp(60) so that products stay normal numbers."""
    x = clip(x, f32(-40), f32(60))
    power = np.floor(x * _LOG2E + HALF)
    r = x - power * _LN2
    return (ONE + r + exp_remainder(r)) * _as_float(i32((power + f32(127)) * _MANTISSA))


@scalar
def log(x: float) -> float:
    """log(x) for positive x, to 1e-7."""
    bits = _as_bits(x)
    shifted = i32(i32(bits - i32(0x3F3504F3)) & i32(-0x800000))  # mantissa in [sqrt(1/2), sqrt(2))
    mantissa = _as_float(i32(bits - shifted))
    s = (mantissa - ONE) / (mantissa + ONE)
    s2 = s * s
    series = s * (TWO + s2 * (f32(2 / 3) + s2 * (f32(2 / 5) + s2 * f32(2 / 7))))
    return f32(shifted) * (_LN2 / _MANTISSA) + series


@scalar
def log1p(x: float) -> float:
    """log(1 + x) for x from 0 up. The second term makes good the rounding of the sum."""
    total = ONE + x
    return log(total) + (x - (total - ONE)) / total


@scalar
def rough_exp(x: float) -> float:
    """exp(x) to 3%, for starting values."""
    return _as_float(i32((clip(x, f32(-40), f32(40)) * _LOG2E + f32(126.957)) * _MANTISSA))


@scalar
def rough_log(x: float) -> float:
    """log(x) to 0.03, for starting values."""
    return f32(_as_bits(x)) * (_LN2 / _MANTISSA) - f32(126.957) * _LN2
