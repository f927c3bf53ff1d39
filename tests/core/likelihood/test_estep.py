"""The E-step against a float64 bracketing solver, and the bound against quadrature."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit, gammaln, log_expit, logsumexp, xlogy

from overgfm_sc.core.data.views import View
from overgfm_sc.core.execution.chunks import Table
from overgfm_sc.core.likelihood.binomial import BERNOULLI_DISPERSION
from overgfm_sc.core.likelihood.operands import Operands
from overgfm_sc.core.likelihood.parameters import MAX_DISPERSION
from overgfm_sc.core.likelihood.tile_walk import count_terms

DISPERSIONS = np.array([0, 1e-6, 1e-4, 1e-2, 0.1, 0.5, 1, 3, 8, MAX_DISPERSION])


def grid(*axes):
    return [axis.ravel().astype(np.float32).astype(float) for axis in np.meshgrid(*axes)]


def engine(x, z, lam, trials=None):
    """Gradient, curvature, bound and d bound / d lambda, from one cell whose intercepts are z."""
    view = View("poisson", 0) if trials is None else View("binomial", 0, trials=trials.astype(np.float32))
    table = Table(view, slice(None), sparse.csr_array(x[None]), None)
    linear = np.column_stack([0 * z, z, 0 * z]).astype(np.float32)
    zeros = np.zeros((len(z), 1), np.float32)
    weights = Operands(linear, np.zeros((0, len(z)), np.float32), lam, zeros, zeros, np.empty(0))
    shared = count_terms(table, table.predictors(zeros[:1]), weights, features=True, curvature=True).share
    return shared.gradient[1], shared.moments[1], shared.bound, shared.dispersion_score


def bisect(equation, shape):
    low, high = np.full(shape, -80.0), np.full(shape, 80.0)
    for _ in range(70):
        middle = (low + high) / 2
        above = equation(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return low


def divergence(tau, s, z, lam):
    safe = np.where(lam > 0, lam, 1)
    return np.where(lam > 0, ((tau - z) ** 2 + s) / safe - 1 - np.log(np.where(lam > 0, s, 1) / safe), 0) / 2


def exact_poisson(x, z, lam):
    """The mean m, x - m, and the bound on log p(x)."""
    t = bisect(lambda t: t - z - lam * (x - np.exp(t)) - lam / (1 + lam * np.exp(t)) / 2, x.shape)
    m = np.exp(t)
    s = lam / (1 + lam * m)
    return m, x - m, x * (t - s / 2) - m - gammaln(x + 1) - divergence(t - s / 2, s, z, lam)


def exact_binomial(x, z, lam, n):
    def spread(t):
        return lam / (1 + lam * n * expit(t) * expit(-t))

    def residual(t):
        return x * expit(-t) - (n - x) * expit(t)

    t = bisect(lambda t: t - z - lam * residual(t) - (0.5 - expit(t)) * spread(t), x.shape)
    a, s = expit(t), spread(t)
    tau = t - (0.5 - a) * s
    bound = x * tau - n * (a * a * s / 2 - log_expit(-t)) - divergence(tau, s, z, lam)
    return n * a * expit(-t), residual(t), bound


def poisson_constant(x):
    return np.where(x >= 1, xlogy(x, x) - x, 0) - gammaln(x + 1)


def check(found, exact, z, lam, constant, bound_slack):
    gradient, curvature, bound, score = found
    v, residual, exact_bound = exact(z)
    exact_curvature = (exact(z - 1e-4)[1] - exact(z + 1e-4)[1]) / 2e-4
    # float32 holds z, and the log of a count, to about 1e-6.
    slack = 4e-6 * exact_curvature + 2e-7
    assert (np.abs(gradient - residual) <= 2e-4 * np.abs(residual) + slack).all()
    np.testing.assert_allclose(curvature, exact_curvature, rtol=2e-2, atol=2e-5)
    allowed = 1e-4 * np.abs(exact_bound) + 4e-6 * np.abs(residual) + bound_slack
    assert (np.abs(bound + constant - exact_bound) <= allowed).all()
    shrunk = v / (1 + lam * v)
    allowed = 5e-4 * (residual**2 + shrunk) + slack * (np.abs(residual) + slack + 1)
    assert (np.abs(score - (residual**2 - shrunk) / 2) <= allowed).all()


def test_poisson_matches_a_bracketing_solver():
    x, z, lam = grid(
        [0, 0.01, 0.5, 1, 2, 3, 7, 30, 1e3, 3e4, 1e6, 1e7], np.linspace(-30, 15, 181), DISPERSIONS
    )
    check(engine(x, z, lam), lambda z: exact_poisson(x, z, lam), z, lam, poisson_constant(x), 1e-6)


@pytest.mark.parametrize("trials", [1, 2, 10, 1e3, 1e6])
def test_binomial_matches_a_bracketing_solver(trials):
    successes = np.unique(np.round([0, 1, 0.1 * trials, 0.5 * trials, trials - 1, trials]))
    x, z, lam = grid(successes, np.linspace(-30, 15, 181), DISPERSIONS)
    n = np.full(len(x), float(trials))
    check(engine(x, z, lam, n), lambda z: exact_binomial(x, z, lam, n), z, lam, 0, 1e-6 * trials)


@pytest.mark.parametrize("dispersion", [0, BERNOULLI_DISPERSION])
def test_the_bernoulli_shortcut_matches_a_bracketing_solver(dispersion):
    x, z, lam = grid([0, 1], np.linspace(-30, 15, 901), [dispersion])
    n = np.ones(len(x))
    check(engine(x, z, lam, n), lambda z: exact_binomial(x, z, lam, n), z, lam, 0, 1e-6)


def test_a_count_beyond_float32_acts_as_a_reading_of_its_log():
    x, z, lam = np.array([1e12, 1e100, 1e300]), np.array([1.0, 200.0, 700.0]), np.full(3, 2.0)
    gradient, curvature, *_ = engine(x, z, lam)
    np.testing.assert_allclose(gradient, (np.log(x) - z) / lam, rtol=1e-4)
    np.testing.assert_allclose(curvature, 1 / lam, rtol=1e-4)


@pytest.mark.parametrize("trials", [None, 1, 20])
def test_the_bound_lies_just_below_the_marginal_likelihood(trials):
    counts = [0, 1, 4, 60] if trials is None else np.unique([0, trials // 2, trials])
    x, z, lam = grid(counts, np.linspace(-6, 4, 11), [0.01, 0.3, 1, 4])
    noise, step = np.linspace(-60, 60, 24001, retstep=True)
    y = z[:, None] + np.sqrt(lam)[:, None] * noise
    if trials is None:
        bound = engine(x, z, lam)[2] + poisson_constant(x)
        likelihood = x[:, None] * y - np.exp(y) - gammaln(x + 1)[:, None]
    else:
        bound = engine(x, z, lam, np.full(len(x), trials))[2]
        likelihood = x[:, None] * y + trials * log_expit(-y)
    gap = logsumexp(likelihood - noise**2 / 2, axis=1) + np.log(step / np.sqrt(2 * np.pi)) - bound
    assert (gap > -2e-6 * (1 + np.abs(bound))).all()
    assert gap[lam < 0.5].max() < 0.02
    assert gap.max() < 0.3
