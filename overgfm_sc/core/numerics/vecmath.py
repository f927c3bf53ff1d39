"""The exponential and the logarithm in float32, written without branches so that loops vectorise.

numba's versions vectorise only with Intel's SVML library. These read and write the exponent's bits directly,
and cover the small range that is left with a short series. Only compiled code can call them.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from numba import types
from numba.extending import intrinsic

from .jit import Intrinsic, scalar

if TYPE_CHECKING:
    from llvmlite import ir
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

# numba widens float32 to float64 when it meets a Python literal, so kernels use these casts and constants.
f32 = cast(Callable[[float], float], np.float32)
i32 = cast(Callable[[float | np.bool_], int], np.int32)
ZERO = f32(0)
HALF = f32(0.5)
ONE = f32(1)
TWO = f32(2)

#: The largest |r| for `exp_remainder`. It is just above log(2) / 2, which is the most that `exp` needs.
EXP_REMAINDER_RANGE = f32(0.35)

_LN2 = f32(np.log(2))
_LOG2E = f32(1 / np.log(2))
#: Adding this to the bits of a float32 adds 1 to its exponent.
_EXPONENT_UNIT = f32(2**23)
#: A float32 stores its exponent plus this.
_EXPONENT_BIAS = f32(127)
#: The rough functions take log2(1 + f) for f. This lower bias balances the errors of that on both sides.
_ROUGH_BIAS = f32(126.957)
#: The bits of sqrt(1 / 2).
_ROOT_HALF_BITS = 0x3F3504F3
#: Keeps the bits of the sign and the exponent.
_EXPONENT_MASK = -0x800000


def _bitcast(
    context: "BaseContext", builder: "ir.IRBuilder", signature: "Signature", args: "Sequence[ir.Value]"
) -> "ir.Value":
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@intrinsic
def _as_float(_: object, bits: types.Integer) -> Intrinsic:
    """Read the bits of an int32 as a float32."""
    return types.float32(types.int32), _bitcast


@intrinsic
def _as_bits(_: object, value: types.Float) -> Intrinsic:
    """Read the bits of a float32 as an int32."""
    return types.int32(types.float32), _bitcast


@scalar
def clip(x: float, low: float, high: float) -> float:
    """Hold x between two bounds. A NaN stays NaN."""
    x = low if x < low else x
    return high if x > high else x


@scalar
def exp_remainder(r: float) -> float:
    """Return exp(r) - 1 - r by its Taylor series, without cancellation, for |r| <= `EXP_REMAINDER_RANGE`."""
    return r * r * (HALF + r * (f32(1 / 6) + r * (f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720)))))


@scalar
def exp(x: float) -> float:
    """Return exp(x) = 2^power exp(r), to 1e-6.

    The result is held between exp(-40) and exp(60), so that products with it neither overflow nor become
    subnormal.
    """
    x = clip(x, f32(-40), f32(60))
    power = np.floor(x * _LOG2E + HALF)
    r = x - power * _LN2
    return (ONE + r + exp_remainder(r)) * _as_float(i32((power + _EXPONENT_BIAS) * _EXPONENT_UNIT))


@scalar
def log(x: float) -> float:
    """Return log(x) for positive x, to 1e-7.

    x is split into a power of two and a mantissa m between sqrt(1 / 2) and sqrt(2). Then log(m) is the
    series of 2 atanh(s), where s = (m - 1) / (m + 1).
    """
    bits = _as_bits(x)
    exponent_bits = i32(i32(bits - i32(_ROOT_HALF_BITS)) & i32(_EXPONENT_MASK))
    mantissa = _as_float(i32(bits - exponent_bits))
    s = (mantissa - ONE) / (mantissa + ONE)
    s2 = s * s
    series = s * (TWO + s2 * (f32(2 / 3) + s2 * (f32(2 / 5) + s2 * f32(2 / 7))))
    return f32(exponent_bits) * (_LN2 / _EXPONENT_UNIT) + series


@scalar
def log1p(x: float) -> float:
    """Return log(1 + x) for x >= 0. The second term makes up for the rounding of 1 + x."""
    total = ONE + x
    return log(total) + (x - (total - ONE)) / total


@scalar
def rough_exp(x: float) -> float:
    """Return exp(x) to 3%, which is enough for a starting value."""
    return _as_float(i32((clip(x, f32(-40), f32(40)) * _LOG2E + _ROUGH_BIAS) * _EXPONENT_UNIT))


@scalar
def rough_log(x: float) -> float:
    """Return log(x) to 0.03, which is enough for a starting value."""
    return f32(_as_bits(x)) * (_LN2 / _EXPONENT_UNIT) - _ROUGH_BIAS * _LN2
