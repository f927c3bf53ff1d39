"""The exact E-step for Binomial features: logit a = tau + (1 - 2 a) s / 2, with m = N a.

It rests on the tilted bound E log(1 + e^y) <= a^2 s / 2 + log(1 + exp(tau + (1 - 2 a) s / 2)) of
Knowles and Minka (2011), so the objective stays a lower bound.
"""

import numpy as np

from ..numerics.jit import inner, scalar
from ..numerics.vecmath import HALF, ONE, TWO, ZERO, exp, f32, i32, log
from .estep_maths import ESTEP_MAX_STEPS, ESTEP_SMALL_STEP, divergence, guess_log_rate, halley_step
from .sums import BOUND, CURVATURE, DISPERSION_SCORE

#: One trial says nothing of lambda, and the bound's slack drives it to zero. It is held here, where
#: `bernoulli_row` is exact to float32.
BERNOULLI_DISPERSION = 1e-3


@scalar
def _spread(a: float, trials: float, lam: float) -> tuple[float, float, float]:
    """The variance function v, the posterior variance s and the slope of the equation in logit a."""
    unit = a * (ONE - a)
    v = trials * unit
    s = lam / (ONE + lam * v)
    tilt = (ONE - TWO * a) * s
    return v, s, ONE + lam * v + unit * s + HALF * tilt * tilt * v


@inner
def solve_binomial(
    n: int, z: np.ndarray, x: np.ndarray, lam: np.ndarray, trials: np.ndarray, t: np.ndarray, a: np.ndarray
) -> None:
    """Solve the first n entries. z becomes the bound's gradient x - m and x its curvature dm/dz;
    t receives the bound, less log (N choose x), and a its derivative in lambda.

    Successes and failures swap wherever that makes the root t = logit a negative: the equation is
    close to convex there, and a keeps its precision.
    """
    sign = np.empty(n, np.float32)
    for j in range(n):
        swap = z[j] + lam[j] * (x[j] - HALF * trials[j]) > ZERO
        sign[j] = -ONE if swap else ONE
        z[j] = -z[j] if swap else z[j]
        x[j] = trials[j] - x[j] if swap else x[j]
    for j in range(n):
        u = f32(0.25) * lam[j] * trials[j]
        from_zero = (z[j] + lam[j] * x[j] - TWO * u) / (ONE + u + f32(0.25) * lam[j] / (ONE + u))
        from_tail = guess_log_rate(z[j], x[j], trials[j], lam[j])
        t[j] = from_zero if (from_zero > f32(-1.5)) | (from_tail > from_zero) else from_tail

    n_large = i32(1)
    for _ in range(ESTEP_MAX_STEPS):
        for j in range(n):
            odds = exp(t[j])
            a[j] = odds / (ONE + odds)
        if n_large == 0:
            break
        n_large = i32(0)
        for j in range(n):
            v, s, slope = _spread(a[j], trials[j], lam[j])
            f = t[j] - z[j] - (HALF - a[j]) * s - lam[j] * (x[j] - trials[j] * a[j])
            step = halley_step(f, slope, (ONE - TWO * a[j]) * (slope - ONE))
            t[j] = ZERO if t[j] + step > ZERO else t[j] + step
            n_large = i32(n_large | i32(abs(step) > HALF * ESTEP_SMALL_STEP))

    for j in range(n):
        v, s, slope = _spread(a[j], trials[j], lam[j])
        step = (z[j] - t[j] + (HALF - a[j]) * s + lam[j] * (x[j] - trials[j] * a[j])) / slope
        t[j] += step
        a[j] += a[j] * (ONE - a[j]) * step * (ONE + (HALF - a[j]) * step)
    for j in range(n):
        v, s, slope = _spread(a[j], trials[j], lam[j])
        count, u = x[j], lam[j] * v
        tau = t[j] - (HALF - a[j]) * s
        # x - m and (tau - z) / lambda are equal; this blend cancels the rounding of both.
        residual = (count - trials[j] * a[j] + v * (tau - z[j])) / (ONE + u)
        log_failure = -a[j] * (ONE + HALF * a[j]) if a[j] < f32(2e-3) else log(ONE - a[j])
        fit = count * tau + trials[j] * (log_failure - HALF * a[j] * a[j] * s)
        t[j] = fit - divergence(residual, u, lam[j])
        z[j] = sign[j] * residual
        x[j] = v / slope
        a[j] = HALF * (residual * residual - v / (ONE + u))


@inner
def bernoulli_row(z: np.ndarray, w: np.ndarray, signs: np.ndarray, lam: np.ndarray, sums: np.ndarray) -> None:
    """The bound to first order in lambda. A success, whose sign is -1, is a failure at -z.

    z becomes the gradient and w the curvature.
    """
    for j in range(len(z)):
        z[j] *= signs[j]
        w[j] = ONE + exp(-abs(z[j]))
    for j in range(len(z)):
        sums[BOUND, j] -= log(w[j]) + (z[j] if z[j] > ZERO else ZERO)
    for j in range(len(z)):
        larger = ONE / w[j]
        v = larger * (ONE - larger)
        a = larger if z[j] > ZERO else ONE - larger
        score = HALF * (a * a - v)
        z[j] = signs[j] * (lam[j] * v * (TWO * a - HALF) - a)
        w[j] = v
        sums[BOUND, j] += lam[j] * score
        sums[DISPERSION_SCORE, j] += score
        sums[CURVATURE, j] += v
