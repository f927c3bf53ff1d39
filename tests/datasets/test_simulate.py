import numpy as np
import pytest
from scipy import special, stats

from overgfm_sc._errors import InputError
from overgfm_sc.core.blocks import Binomial, Gaussian, Poisson
from overgfm_sc.datasets import simulate


def predictor(sim):
    return sim.factors @ sim.loadings.T + sim.intercepts


def test_defaults_are_scenario_1():
    sim = simulate()
    assert [type(block) for block in sim.blocks] == [Gaussian, Poisson, Binomial]
    assert [block.values.shape for block in sim.blocks] == [(500, 166), (500, 166), (500, 168)]
    signals = [part.std() for part in np.split(sim.loadings, [166, 332])]
    np.testing.assert_allclose(signals, [0.05, 0.2, 0.1], rtol=0.1)
    assert sim.intercepts.std() == pytest.approx(0.4, rel=0.1)
    assert set(np.unique(sim.blocks[2].values)) == {0, 1}


def test_truth_is_identified():
    sim = simulate(40, 30, 4)
    np.testing.assert_allclose(sim.factors.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(sim.factors.T @ sim.factors / 40, np.eye(4), atol=1e-12)
    gram = sim.loadings.T @ sim.loadings
    np.testing.assert_allclose(gram, np.diag(np.sort(np.diag(gram))[::-1]), atol=1e-12)
    assert (sim.loadings[0] > 0).all()


def test_gaussian_errors_have_each_features_variance():
    offset = np.linspace(-3, 3, 5000)
    sim = simulate(5000, 3, 2, types="gaussian", signal=1, dispersion=[0, 0.5, 3], offset=offset)
    errors = sim.blocks[0].values - predictor(sim) - offset[:, None]
    np.testing.assert_allclose(np.square(errors).mean(axis=0), [0, 0.5, 3], rtol=0.06, atol=1e-20)
    np.testing.assert_array_equal(sim.dispersions, [0, 0.5, 3])
    np.testing.assert_array_equal(sim.blocks[0].offset, offset)


def test_counts_have_poisson_lognormal_moments():
    offset = np.linspace(0, 2, 1000)
    sim = simulate(1000, 100, types=["poisson"], dispersion=0.3, offset=offset)
    mean = np.exp(predictor(sim) + offset[:, None] + 0.15)
    z = (sim.blocks[0].values - mean) / np.sqrt(mean + mean**2 * np.expm1(0.3))
    assert (z.mean(), z.var()) == pytest.approx((0, 1), abs=0.03)


def test_successes_follow_each_features_trials():
    trials = np.arange(1, 41)
    sim = simulate(1000, 80, types=["binomial", "gaussian"], signal=[0.4, 1], dispersion=0, trials=trials)
    p = special.expit(predictor(sim)[:, :40])
    z = (sim.blocks[0].values - trials * p) / np.sqrt(trials * p * (1 - p))
    assert (z.mean(), z.var()) == pytest.approx((0, 1), abs=0.03)
    np.testing.assert_array_equal(sim.blocks[0].trials, trials)


def test_t_errors_are_multivariate_cauchy():
    sim = simulate(3000, 20, types="gaussian", dispersion=0.25, errors="t")
    errors = (sim.blocks[0].values - predictor(sim)) / 0.5
    assert stats.kstest(errors[:, 0], stats.cauchy.cdf).pvalue > 0.01
    assert stats.kstest(np.square(errors).mean(axis=1), stats.f(20, 1).cdf).pvalue > 0.01


def test_rates_beyond_int64_are_drawn_until_they_overflow():
    sim = simulate(20, 10, types="poisson", dispersion=0, offset=50)
    z = (sim.blocks[0].values - np.exp(predictor(sim) + 50)) / np.exp((predictor(sim) + 50) / 2)
    assert z.std() == pytest.approx(1, abs=0.2)
    with pytest.raises(InputError, match="overflows float64"):
        simulate(20, 10, dispersion=1e8, errors="t")


def test_seeds():
    def draw(**seed):
        return simulate(20, 10, **seed).blocks[1].values

    np.testing.assert_array_equal(draw(random_state=3), draw(rng=np.random.default_rng(3)))
    assert not np.array_equal(draw(random_state=3), draw())


@pytest.mark.parametrize(
    "option",
    [
        {"types": ["gamma"]},
        {"types": []},
        {"errors": "cauchy"},
        {"n_comps": 500},
        {"n_cells": 10.5},
        {"n_features": 2},
        {"signal": [1, 2]},
        {"dispersion": -1},
        {"trials": 1.5},
        {"trials": 0},
        {"offset": np.nan},
    ],
    ids=str,
)
def test_bad_option_is_named(option):
    with pytest.raises(InputError, match=f"`{next(iter(option))}`"):
        simulate(**option)
