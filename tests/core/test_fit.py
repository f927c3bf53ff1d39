"""`og.fit` against the truth of simulations."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import overgfm_sc as og
from overgfm_sc.core.likelihood import tile_walk
from overgfm_sc.datasets import simulate
from overgfm_sc.metrics import trace_statistic

METHODS = pytest.mark.parametrize("method", ["variational", "paper"])


def accuracy(model, truth):
    coefficients = [np.column_stack([m.intercepts, m.loadings]) for m in (model, truth)]
    return np.array([trace_statistic(model.factors, truth.factors), trace_statistic(*coefficients)])


@METHODS
@pytest.mark.parametrize("n_comps", [1, 6, 25])
def test_conditions_a1_and_a2_hold(method, n_comps):
    model = og.fit(simulate(200, 90).blocks, n_comps, method=method)
    np.testing.assert_allclose(model.factors.mean(axis=0), 0, atol=1e-8)
    np.testing.assert_allclose(model.factors.T @ model.factors / 200, np.eye(n_comps), atol=1e-6)
    gram = model.loadings.T @ model.loadings
    np.testing.assert_allclose(gram, np.diag(np.sort(np.diag(gram))[::-1]), atol=1e-8)
    assert (model.loadings[0] > 0).all()


@METHODS
def test_offsets_trials_and_dispersions_are_recovered(method):
    rng = np.random.default_rng(0)
    dispersion, offset = rng.uniform(0.2, 1, 240), rng.normal(2, 0.7, 1500)
    truth = simulate(
        1500, 240, 3, signal=0.4, dispersion=dispersion, trials=rng.integers(20, 200, 80), offset=offset
    )
    model = og.fit(truth.blocks, 3, method=method)
    assert (accuracy(model, truth) > 0.97).all()
    assert np.abs(model.intercepts - truth.intercepts).mean() < 0.05
    assert np.median(np.abs(model.dispersions / dispersion - 1)) < 0.08


def test_the_default_is_at_least_as_accurate_as_the_papers_method():
    truth = simulate(300, 300, types="poisson", signal=0.3, dispersion=1)
    default, paper = (accuracy(og.fit(truth.blocks, 6, method=m), truth) for m in ("variational", "paper"))
    np.testing.assert_allclose(paper, [0.931, 0.875], atol=0.015)  # Table S2
    assert default[0] > paper[0] - 0.005
    assert default[1] > 0.915


def test_spare_factors_do_not_eat_the_gaussian_noise():
    model = og.fit(simulate(300, 300, dispersion=1).blocks, 50)
    assert abs(np.median(model.dispersions[:100]) - 1) < 0.1


@pytest.mark.parametrize("seed", range(4))
def test_the_defaults_objective_never_falls(seed):
    truth = simulate(
        150, 90, signal=0.2 + 0.2 * seed, dispersion=0.5 * seed, trials=1 + seed, random_state=seed
    )
    model = og.fit(truth.blocks, 8, tol=1e-6)
    assert len(model.elbo) > 5
    assert (np.diff(model.elbo) >= 0).all()


@METHODS
def test_sparse_input_and_any_number_of_threads_give_the_same_bits(method):
    blocks = simulate(1100, 60).blocks
    expected = og.fit(blocks, 4, method=method, n_jobs=1)
    as_sparse = [replace(block, values=sparse.csr_array(block.values)) for block in blocks]
    for found in (og.fit(blocks, 4, method=method, n_jobs=3), og.fit(as_sparse, 4, method=method, n_jobs=2)):
        np.testing.assert_array_equal(found.factors, expected.factors)
        np.testing.assert_array_equal(found.elbo, expected.elbo)


def test_the_default_ignores_the_units_and_origin_of_gaussian_features():
    truth = simulate(300, 90, signal=0.4)
    units = np.geomspace(1e-4, 1e4, 30)
    moved = og.fit([og.Gaussian((truth.blocks[0].values + 1e6) * units), *truth.blocks[1:]], 6)
    plain = og.fit(truth.blocks, 6)
    assert trace_statistic(moved.factors, plain.factors) > 0.9999
    np.testing.assert_allclose(moved.dispersions[:30], plain.dispersions[:30] * units**2, rtol=1e-2)


def test_reaching_max_iter_warns():
    with pytest.warns(og.OverGFMWarning, match="max_iter=2"):
        model = og.fit(simulate(100, 60).blocks, 3, max_iter=2, tol=0)
    assert not model.converged


def test_a_non_finite_objective_stops_the_fit(monkeypatch):
    walk = tile_walk.count_tile

    def broken(*args):
        walk(*args)
        args[1].sums[:] = np.nan

    monkeypatch.setattr(tile_walk, "count_tile", broken)
    with pytest.raises(og.FitError, match="not finite"):
        og.fit(simulate(100, 60).blocks, 3)


@METHODS
def test_large_counts_are_fitted(method):
    truth = simulate(300, 300, types="poisson", signal=0.8, dispersion=0)
    assert truth.blocks[0].values.max() > 1e4
    assert (accuracy(og.fit(truth.blocks, 6, method=method), truth) > 0.97).all()


@METHODS
@pytest.mark.parametrize("seed", [1, 3, 29])
def test_heavy_tails_give_finite_results(method, seed):
    truth = simulate(signal=[4, 0.8, 2.4], dispersion=0.5, errors="t", random_state=seed)
    model = og.fit(truth.blocks, 6, method=method)
    assert all(
        np.isfinite(part).all() for part in (model.factors, model.loadings, model.dispersions, model.elbo)
    )


def test_without_overdispersion_the_papers_method_solves_the_poisson_likelihood_equations():
    truth = simulate(200, 60, 2, types="poisson", signal=0.4, dispersion=0)
    model = og.fit(truth.blocks, 2, method="paper", overdispersion=False, tol=1e-7)
    residual = truth.blocks[0].values - np.exp(model.factors @ model.loadings.T + model.intercepts)
    assert not model.dispersions.any()
    assert np.abs(residual.T @ model.factors).max() < 0.2
    assert np.abs(residual @ model.loadings).max() < 0.1


@pytest.mark.parametrize(
    ("rule", "method"), [("svr", "variational"), ("svr", "paper"), ("auto", "variational"), ("auto", "paper")]
)
@pytest.mark.parametrize("dispersion", [0.1, 1])
def test_the_number_of_factors_is_found(rule, method, dispersion):
    model = og.fit(
        simulate(300, 300, signal=[0.1, 0.4, 0.2], dispersion=dispersion).blocks, rule, method=method
    )
    assert model.factors.shape[1] == 6
    assert (model.singular_value_ratios is None) == (rule == "auto")


def test_svr_stores_the_ratios_of_the_fit_at_q_max():
    blocks = simulate(200, 150, 3, signal=0.4).blocks
    singular = np.linalg.svd(og.fit(blocks, 8, method="paper").loadings, compute_uv=False)
    ratios = og.fit(blocks, "svr", q_max=8, method="paper").singular_value_ratios
    np.testing.assert_allclose(ratios, singular[:-1] / singular[1:], rtol=1e-5)
