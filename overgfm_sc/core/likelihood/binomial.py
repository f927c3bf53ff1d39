"""The exact E-step for Binomial features with N trials, in the notation of `estep_maths.py`.

E_q log(1 + e^y) has no closed form. The tilted bound of Knowles and Minka (2011),

    E_q log(1 + e^y) <= a^2 s / 2 + log(1 + exp(tau + (1 - 2 a) s / 2)),

holds for any a, so with it the objective stays a lower bound. The best a acts as the chance of a success.
The mean count is m = N a, the variance is v = N a (1 - a), and the equation is

    logit a = z + lambda (x - m) + (1 - 2 a) s / 2,    where s = lambda / (1 + lambda v).

The bound leaves out the constant log (N choose x).
"""

import numpy as np

from ..numerics.jit import inner, scalar
from ..numerics.vecmath import HALF, ONE, TWO, ZERO, exp, f32, i32, log
from .estep_maths import ESTEP_MAX_STEPS, divergence, guess_log_rate, halley_step
from .sums import BOUND, CURVATURE, DISPERSION_SCORE

#: One trial says nothing of lambda, and the bound's slack drives it to zero. It is held here, where
#: `bernoulli_row` is exact to float32.
BERNOULLI_DISPERSION = 1e-3
#: After a Halley step this small, a Newton step reaches float32's precision.
_SMALL_STEP = f32(0.125)
#: Above this logit, a is close enough to a straight line for the guess that takes it as one.
_LEAST_LINEAR_LOGIT = f32(-1.5)
#: Below this a, log(1 - a) comes from its series, since 1 - a would round away most of a's digits.
_SMALL_CHANCE = f32(2e-3)


@scalar
def _posterior_terms(a: float, trials: float, lam: float) -> tuple[float, float, float]:
    """Return the variance v, the posterior variance s, and the derivative of the equation in logit a."""
    trial_variance = a * (ONE - a)
    v = trials * trial_variance
    s = lam / (ONE + lam * v)
    tilt = (ONE - TWO * a) * s
    return v, s, ONE + lam * v + trial_variance * s + HALF * tilt * tilt * v


@inner
def solve_binomial(
    n: int, z: np.ndarray, x: np.ndarray, lam: np.ndarray, trials: np.ndarray, t: np.ndarray, a: np.ndarray
) -> None:
    """Solve the E-step for the first n entries, in place.

    `t` and `a` are scratch space on entry. On return, the arrays hold:

    - z: the gradient x - m;
    - x: the curvature dm / dz;
    - t: the bound;
    - a: the bound's derivative in lambda.

    The unknown is t = logit a. Successes and failures are swapped wherever that makes the root negative,
    because the equation is close to convex there, and a small a keeps its precision.
    """
    sign = np.empty(n, np.float32)
    for j in range(n):
        swap = z[j] + lam[j] * (x[j] - HALF * trials[j]) > ZERO
        sign[j] = -ONE if swap else ONE
        z[j] = -z[j] if swap else z[j]
        x[j] = trials[j] - x[j] if swap else x[j]

    # One guess is a Newton step from t = 0. The other takes the count for a Poisson one, as suits a small a.
    for j in range(n):
        u = f32(0.25) * lam[j] * trials[j]
        from_zero = (z[j] + lam[j] * x[j] - TWO * u) / (ONE + u + f32(0.25) * lam[j] / (ONE + u))
        from_tail = guess_log_rate(z[j], x[j], trials[j], lam[j])
        t[j] = from_zero if (from_zero > _LEAST_LINEAR_LOGIT) | (from_tail > from_zero) else from_tail

    # All entries take Halley steps until no step is large. The flag is an integer, so the loop vectorises.
    any_large = i32(1)
    for _ in range(ESTEP_MAX_STEPS):
        for j in range(n):
            odds = exp(t[j])
            a[j] = odds / (ONE + odds)
        if any_large == 0:
            break
        any_large = i32(0)
        for j in range(n):
            v, s, slope = _posterior_terms(a[j], trials[j], lam[j])
            error = t[j] - z[j] - (HALF - a[j]) * s - lam[j] * (x[j] - trials[j] * a[j])
            step = halley_step(error, slope, (ONE - TWO * a[j]) * (slope - ONE))
            t[j] = ZERO if t[j] + step > ZERO else t[j] + step
            any_large = i32(any_large | i32(abs(step) > _SMALL_STEP))

    # The last Newton step is so small that a series updates a.
    for j in range(n):
        v, s, slope = _posterior_terms(a[j], trials[j], lam[j])
        step = (z[j] - t[j] + (HALF - a[j]) * s + lam[j] * (x[j] - trials[j] * a[j])) / slope
        t[j] += step
        a[j] += a[j] * (ONE - a[j]) * step * (ONE + (HALF - a[j]) * step)

    for j in range(n):
        v, s, slope = _posterior_terms(a[j], trials[j], lam[j])
        count = x[j]
        u = lam[j] * v
        tau = t[j] - (HALF - a[j]) * s
        # x - m and (tau - z) / lambda are equal. This blend of them cancels the rounding of both.
        residual = (count - trials[j] * a[j] + v * (tau - z[j])) / (ONE + u)
        log_failure = -a[j] * (ONE + HALF * a[j]) if a[j] < _SMALL_CHANCE else log(ONE - a[j])
        fit = count * tau + trials[j] * (log_failure - HALF * a[j] * a[j] * s)
        t[j] = fit - divergence(residual, u, lam[j])
        z[j] = sign[j] * residual
        x[j] = v / slope
        a[j] = HALF * (residual * residual - v / (ONE + u))


@inner
def bernoulli_row(
    z: np.ndarray, curvature: np.ndarray, signs: np.ndarray, lam: np.ndarray, sums: np.ndarray
) -> None:
    """Evaluate the bound for one cell's Bernoulli features, to first order in lambda.

    z becomes the gradient, `curvature` is filled in, and the cell's part is added to `sums`.

    With a = expit(z) and v = a (1 - a), a failure has the bound -log(1 + e^z) + lambda (a^2 - v) / 2, so no
    equation needs solving. A success counts as a failure with -z. `signs` is -1 for those, and otherwise 1.
    """
    # Until the last loop, `curvature` holds 1 + exp(-|z|), which cannot overflow.
    for j in range(len(z)):
        z[j] *= signs[j]
        curvature[j] = ONE + exp(-abs(z[j]))
    for j in range(len(z)):
        sums[BOUND, j] -= log(curvature[j]) + (z[j] if z[j] > ZERO else ZERO)
    for j in range(len(z)):
        larger_chance = ONE / curvature[j]
        v = larger_chance * (ONE - larger_chance)
        a = larger_chance if z[j] > ZERO else ONE - larger_chance
        score = HALF * (a * a - v)
        z[j] = signs[j] * (lam[j] * v * (TWO * a - HALF) - a)
        curvature[j] = v
        sums[BOUND, j] += lam[j] * score
        sums[DISPERSION_SCORE, j] += score
        sums[CURVATURE, j] += v
