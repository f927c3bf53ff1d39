"""The exact E-step for Poisson features: log m = tau + s / 2."""

import numpy as np

from ..numerics.jit import inner, kernel, scalar
from ..numerics.vecmath import HALF, ONE, TWO, ZERO, exp, exp_remainder, f32, i32, log
from .estep_maths import ESTEP_MAX_STEPS, ESTEP_SMALL_STEP, divergence, guess_log_rate, halley_step
from .sums import BOUND, CURVATURE, DISPERSION_SCORE, SQUARED_CURVATURE

#: exp() of this is far above any count, and far within float32.
MAX_LOG_RATE = 40


@scalar
def _base(x: float) -> float:
    return x if x > ONE else ONE


@scalar
def _spread(m: float, lam: float) -> tuple[float, float, float, float]:
    """u = lambda m, 1 / (1 + u), s / 2, and the slope of the equation in log m."""
    u = lam * m
    shrink = ONE / (ONE + u)
    half_s = HALF * lam * shrink
    return u, shrink, half_s, ONE + u + half_s * u * shrink


@inner
def solve_poisson(
    n: int, z: np.ndarray, x: np.ndarray, lam: np.ndarray, d: np.ndarray, m: np.ndarray
) -> None:
    """Solve the first n entries. z becomes the bound's gradient x - m and x its curvature dm/dz;
    d receives the bound and m its derivative in lambda.

    The unknown is d = log(m / max(x, 1)), and from x = 1 up the bound is taken relative to
    x log x - x, so that float32 keeps its precision at large counts. It leaves out log x!.
    """
    for j in range(n):
        z[j] -= log(_base(x[j]))
    for j in range(n):
        d[j] = guess_log_rate(z[j], x[j], _base(x[j]), lam[j])

    n_large = i32(1)
    for _ in range(ESTEP_MAX_STEPS):
        for j in range(n):
            m[j] = _base(x[j]) * exp(d[j])
        if n_large == 0:
            break
        n_large = i32(0)
        for j in range(n):
            u, shrink, half_s, slope = _spread(m[j], lam[j])
            f = d[j] - z[j] - half_s - lam[j] * (x[j] - m[j])
            step = halley_step(f, slope, u + half_s * u * (ONE - u) * shrink * shrink)
            d[j] += step
            n_large = i32(n_large | i32(abs(step) > ESTEP_SMALL_STEP))

    for j in range(n):
        u, shrink, half_s, slope = _spread(m[j], lam[j])
        step = (z[j] - d[j] + half_s + lam[j] * (x[j] - m[j])) / slope
        d[j] += step
        m[j] += m[j] * step * (ONE + HALF * step)
    for j in range(n):
        count = x[j]
        u, shrink, half_s, slope = _spread(m[j], lam[j])
        fit = count * d[j] - m[j] + (count if count >= ONE else ZERO)
        fit = -count * exp_remainder(d[j]) if (count >= ONE) & (abs(d[j]) < f32(0.35)) else fit
        # x - m and (tau - z) / lambda are equal; this blend cancels the rounding of both.
        residual = (count - m[j] + m[j] * (d[j] - z[j] - half_s)) * shrink
        d[j] = fit - count * half_s - divergence(residual, u, lam[j])
        z[j] = residual
        x[j] = m[j] / slope
        m[j] = HALF * (residual * residual - m[j] * shrink)


def zero_limit(lam: np.ndarray) -> np.ndarray:
    """The largest z at which `poisson_zeros` holds: (1 + lambda / 2) lambda exp(z + lambda / 2) = 1."""
    return np.minimum(-np.log((1 + lam / 2) * np.maximum(lam, 1e-20)) - lam / 2, MAX_LOG_RATE)


@kernel
def poisson_zeros(z: np.ndarray, w: np.ndarray, lam: np.ndarray, sums: np.ndarray) -> None:
    """The same E-step for a tile of zeros with small means, at a third of the cost.

    m = exp(z + lambda / 2 - y), where y = u + (lambda / 2) u / (1 + u) is below 0.6: a Pade guess and
    one Newton step settle it. z becomes the gradient and w the curvature.
    """
    n_rows, width = z.shape
    bend = np.empty(width, np.float32)
    for j in range(width):
        bend[j] = f32(1.33) + HALF * lam[j] / ((ONE + HALF * lam[j]) * (ONE + HALF * lam[j]))
    for i in range(n_rows):
        for j in range(width):
            # An exact zero, unlike a tiny number, cannot underflow on the way, which is slow.
            z[i, j] = ZERO if z[i, j] < f32(-50) else exp(z[i, j] + HALF * lam[j])
        for j in range(width):
            p = (ONE + HALF * lam[j]) * lam[j] * z[i, j]
            y = p * (ONE + f32(0.33) * p) / (ONE + bend[j] * p)
            r = f32(0.3) - y
            m = z[i, j] * f32(0.7408182) * (ONE + r + exp_remainder(r))
            u, _, half_s, slope = _spread(m, lam[j])
            step = (y - u - half_s * u) / slope
            z[i, j] = m + m * step
            w[i, j] = m / slope
        for j in range(width):
            m = z[i, j]
            u = lam[j] * m
            shrink = ONE / (ONE + u)
            s = u / (TWO + u)  # log(1 + u) = 2 atanh(s)
            log_term = s + s * s * s * (f32(1 / 3) + s * s * f32(0.207))
            z[i, j] = -m
            sums[BOUND, j] -= m + HALF * u * (m - shrink) + log_term
            sums[DISPERSION_SCORE, j] += HALF * m * (m - shrink)
            sums[CURVATURE, j] += w[i, j]
            sums[SQUARED_CURVATURE, j] += w[i, j] * w[i, j]
