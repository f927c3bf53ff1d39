"""The exact E-step for Poisson features, in the notation of `estep_maths.py`.

The mean count is m = exp(tau + s / 2), and the variance v is m too. So u = lambda m, and the equation is

    log m = z + lambda (x - m) + s / 2,    where s = lambda / (1 + u).

The bound is x tau - m - KL(q || N(z, lambda)), which leaves out the constant log x!.
"""

import numpy as np

from ..numerics.jit import inner, kernel, scalar
from ..numerics.vecmath import EXP_REMAINDER_RANGE, HALF, ONE, TWO, ZERO, exp, exp_remainder, f32, i32, log
from .estep_maths import ESTEP_MAX_STEPS, divergence, guess_log_rate, halley_step
from .sums import BOUND, CURVATURE, DISPERSION_SCORE, SQUARED_CURVATURE

#: exp() of this is far above any count, and far within float32.
MAX_LOG_RATE = 40
#: After a Halley step this small, a Newton step reaches float32's precision.
_SMALL_STEP = f32(0.25)
#: Below this z, a mean is set to exactly zero. A tiny number would underflow on the way, which is slow.
_LEAST_LOG_RATE = f32(-50)
#: Keeps the logarithm of a dispersion of zero finite.
_TINY_DISPERSION = 1e-20


@scalar
def _base(x: float) -> float:
    """Return max(x, 1), the unit in which the mean is solved for."""
    return x if x > ONE else ONE


@scalar
def _posterior_terms(m: float, lam: float) -> tuple[float, float, float, float]:
    """Return u, 1 / (1 + u), s / 2, and the derivative of the equation in log m."""
    u = lam * m
    shrink = ONE / (ONE + u)
    half_s = HALF * lam * shrink
    return u, shrink, half_s, ONE + u + half_s * u * shrink


@inner
def solve_poisson(
    n: int, z: np.ndarray, x: np.ndarray, lam: np.ndarray, d: np.ndarray, m: np.ndarray
) -> None:
    """Solve the E-step for the first n entries, in place.

    `d` and `m` are scratch space on entry. On return, the arrays hold:

    - z: the gradient x - m;
    - x: the curvature dm / dz;
    - d: the bound;
    - m: the bound's derivative in lambda.

    The unknown is d = log(m / max(x, 1)), and for x >= 1 the constant x log x - x is taken off the bound.
    Both let float32 keep its precision for large counts.
    """
    for j in range(n):
        z[j] -= log(_base(x[j]))
    for j in range(n):
        d[j] = guess_log_rate(z[j], x[j], _base(x[j]), lam[j])

    # All entries take Halley steps until no step is large. The flag is an integer, so the loop vectorises.
    any_large = i32(1)
    for _ in range(ESTEP_MAX_STEPS):
        for j in range(n):
            m[j] = _base(x[j]) * exp(d[j])
        if any_large == 0:
            break
        any_large = i32(0)
        for j in range(n):
            u, shrink, half_s, slope = _posterior_terms(m[j], lam[j])
            error = d[j] - z[j] - half_s - lam[j] * (x[j] - m[j])
            step = halley_step(error, slope, u + half_s * u * (ONE - u) * shrink * shrink)
            d[j] += step
            any_large = i32(any_large | i32(abs(step) > _SMALL_STEP))

    # The last Newton step is so small that a series updates m.
    for j in range(n):
        u, shrink, half_s, slope = _posterior_terms(m[j], lam[j])
        step = (z[j] - d[j] + half_s + lam[j] * (x[j] - m[j])) / slope
        d[j] += step
        m[j] += m[j] * step * (ONE + HALF * step)

    for j in range(n):
        count = x[j]
        u, shrink, half_s, slope = _posterior_terms(m[j], lam[j])
        # `fit` is x log m - m, less the constant. Its terms cancel where m is near x, so a series takes over.
        fit = count * d[j] - m[j] + (count if count >= ONE else ZERO)
        fit = -count * exp_remainder(d[j]) if (count >= ONE) & (abs(d[j]) < EXP_REMAINDER_RANGE) else fit
        # x - m and (tau - z) / lambda are equal. This blend of them cancels the rounding of both.
        residual = (count - m[j] + m[j] * (d[j] - z[j] - half_s)) * shrink
        d[j] = fit - count * half_s - divergence(residual, u, lam[j])
        z[j] = residual
        x[j] = m[j] / slope
        m[j] = HALF * (residual * residual - m[j] * shrink)


def zero_limit(lam: np.ndarray) -> np.ndarray:
    """Return the largest z for which `poisson_zeros` is accurate, which is where its p reaches 1."""
    limit = -np.log((1 + lam / 2) * np.maximum(lam, _TINY_DISPERSION)) - lam / 2
    return np.minimum(limit, MAX_LOG_RATE)


@kernel
def poisson_zeros(z: np.ndarray, curvature: np.ndarray, lam: np.ndarray, sums: np.ndarray) -> None:
    """Solve the E-step for a tile of zero counts with small means, for a third of the usual cost.

    z becomes the gradient, `curvature` is filled in, and the tile's part is added to `sums`. An entry whose
    z is -inf adds nothing.

    For x = 0 the equation is m = exp(z + lambda / 2 - gap), where gap = u + (lambda / 2) u / (1 + u). While
    p = (1 + lambda / 2) lambda exp(z + lambda / 2) is at most 1, the gap is below 0.6. A Pade approximant in
    p and one Newton step then settle it.
    """
    n_rows, width = z.shape
    pade_coefficient = np.empty(width, np.float32)
    for j in range(width):
        pade_coefficient[j] = f32(1.33) + HALF * lam[j] / ((ONE + HALF * lam[j]) * (ONE + HALF * lam[j]))
    for i in range(n_rows):
        # The row of z holds exp(z + lambda / 2) after the first loop, and m after the second.
        for j in range(width):
            z[i, j] = ZERO if z[i, j] < _LEAST_LOG_RATE else exp(z[i, j] + HALF * lam[j])
        for j in range(width):
            p = (ONE + HALF * lam[j]) * lam[j] * z[i, j]
            gap = p * (ONE + f32(0.33) * p) / (ONE + pade_coefficient[j] * p)
            # exp(-gap) = exp(-0.3) exp(r), and r is within the range of the series.
            r = f32(0.3) - gap
            m = z[i, j] * f32(0.7408182) * (ONE + r + exp_remainder(r))
            u, _, half_s, slope = _posterior_terms(m, lam[j])
            step = (gap - u - half_s * u) / slope
            z[i, j] = m + m * step
            curvature[i, j] = m / slope
        for j in range(width):
            m = z[i, j]
            u = lam[j] * m
            shrink = ONE / (ONE + u)
            # log(1 + u) / 2 = atanh(t), whose series is short here.
            t = u / (TWO + u)
            half_log = t + t * t * t * (f32(1 / 3) + t * t * f32(0.207))
            z[i, j] = -m
            sums[BOUND, j] -= m + HALF * u * (m - shrink) + half_log
            sums[DISPERSION_SCORE, j] += HALF * m * (m - shrink)
            sums[CURVATURE, j] += curvature[i, j]
            sums[SQUARED_CURVATURE, j] += curvature[i, j] * curvature[i, j]
