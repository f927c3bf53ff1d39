"""The parts of the E-step that the Poisson and Binomial families share.

A count x depends on a latent value y ~ N(z, lambda), where z is the linear predictor and lambda the
dispersion. The E-step finds the Gaussian q(y) = N(tau, s) that maximises the bound

    E_q log p(x | y) - KL(q || N(z, lambda)).

Let m be the mean count under q, let v be the family's variance at that mean, and let u = lambda v. Then the
maximum has

    tau = z + lambda (x - m)    and    s = lambda / (1 + u).

Since m in turn follows from tau and s, one increasing equation in one unknown is left for each entry. Each
family solves it for many entries together, in short loops that vectorise: a guess, Halley steps until all are
small, and a last Newton step. At the solution,

    d bound / dz = x - m    and    d bound / d lambda = ((x - m)^2 - v / (1 + u)) / 2.
"""

from ..numerics.jit import scalar
from ..numerics.vecmath import HALF, ONE, TWO, clip, f32, log, rough_exp, rough_log

#: The most Halley steps in an E-step. The limit only ensures that the loop ends.
ESTEP_MAX_STEPS = 40
#: Up to this p, the Pade approximant of Lambert's W(p) serves as a guess.
_PADE_RANGE = f32(2.5)


@scalar
def guess_log_rate(z: float, x: float, base: float, lam: float) -> float:
    """Return a rough root d of the Poisson equation d = z + lambda (x - m) + s / 2, where m = base exp(d).

    With c = z + lambda x and u = lambda m, the equation is d = c - u + s / 2. For a small u, s / 2 is about
    (1 - u) lambda / 2, and the root is c + lambda / 2 - W(p). Here W is Lambert's function, and
    p = (1 + lambda / 2) lambda base exp(c + lambda / 2). For a larger u, the equation is solved in the form
    u + log u = target.
    """
    half_lam = HALF * lam
    c = z + lam * x
    p = (ONE + half_lam) * lam * base * rough_exp(c + half_lam)
    for_small_u = c + half_lam - p * (ONE + f32(0.33) * p) / (ONE + f32(1.33) * p)

    log_unit = rough_log(lam * base)  # log u = d + log_unit
    target = c + log_unit
    target += half_lam / (ONE + (target if target > HALF else HALF))  # s / 2, with the target in place of u
    # Above a target of 1, u follows its asymptotic series. Below that, a parabola stands in for it.
    above = target if target > ONE else ONE
    below = clip(target, -TWO, ONE)
    u = above - rough_log(above) * (ONE - ONE / above) - ONE
    u += f32(0.567) + below * (f32(0.362) + f32(0.07) * below)
    return for_small_u if p < _PADE_RANGE else rough_log(u) - log_unit


@scalar
def halley_step(value: float, slope: float, second_derivative: float) -> float:
    """Return Halley's step towards a function's root, from its value and first two derivatives.

    Far from the root that step can overshoot, so it is held to twice Newton's, and to a length of 2.
    """
    denominator = slope * slope - HALF * value * second_derivative
    least = HALF * slope * slope
    return clip(-value * slope / (denominator if denominator > least else least), -TWO, TWO)


@scalar
def divergence(residual: float, u: float, lam: float) -> float:
    """Return KL(q || N(z, lambda)) for the best q, from the residual x - m."""
    return HALF * (lam * residual * residual - u / (ONE + u) + log(ONE + u))
