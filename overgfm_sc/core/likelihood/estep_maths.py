"""What the count families' E-steps share.

Given the linear predictor z, the best q(y) = N(tau, s) has tau = z + lambda (x - m) and
s = lambda / (1 + u), where m is the posterior mean count and u is lambda times its variance
function. One increasing scalar equation fixes m. Each family solves it a row at a time, in short
loops that vectorise: a guess, Halley steps until they are small, and a last Newton step.
"""

from ..numerics.jit import scalar
from ..numerics.vecmath import HALF, ONE, TWO, clip, f32, log, rough_exp, rough_log

#: The most Halley steps in an E-step. After one this small, a Newton step reaches float32's precision.
ESTEP_MAX_STEPS, ESTEP_SMALL_STEP = 40, f32(0.25)


@scalar
def guess_log_rate(z: float, x: float, base: float, lam: float) -> float:
    """Roughly solve the Poisson equation for d, where m = base exp(d), by Lambert's W."""
    half = HALF * lam
    c = z + lam * x
    p = (ONE + half) * lam * base * rough_exp(c + half)
    low = c + half - p * (ONE + f32(0.33) * p) / (ONE + f32(1.33) * p)

    log_unit = rough_log(lam * base)
    target = c + log_unit
    target += half / (ONE + (target if target > HALF else HALF))  # = u + log u
    above = target if target > ONE else ONE
    below = clip(target, -TWO, ONE)
    u = above - rough_log(above) * (ONE - ONE / above) - ONE
    u += f32(0.567) + below * (f32(0.362) + f32(0.07) * below)
    return low if p < f32(2.5) else rough_log(u) - log_unit


@scalar
def halley_step(f: float, slope: float, bend: float) -> float:
    """The step to a root from its value and two derivatives, kept within reach of both."""
    damped = slope * slope - HALF * f * bend
    least = HALF * slope * slope
    return clip(-f * slope / (damped if damped > least else least), -TWO, TWO)


@scalar
def divergence(residual: float, u: float, lam: float) -> float:
    """KL(q(y) || N(z, lambda))."""
    return HALF * (lam * residual * residual - u / (ONE + u) + log(ONE + u))
