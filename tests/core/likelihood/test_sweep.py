"""The sweep's derivatives against finite differences, with a design and missing cells."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from overgfm_sc.core.data.design import Design, Variable
from overgfm_sc.core.data.problem import Problem
from overgfm_sc.core.data.sources import Source
from overgfm_sc.core.data.views import View
from overgfm_sc.core.execution.cells import Cells
from overgfm_sc.core.execution.scanning import scan
from overgfm_sc.core.execution.threads import thread_pool
from overgfm_sc.core.likelihood.parameters import Parameters
from overgfm_sc.core.likelihood.sweep import Sweep
from overgfm_sc.core.solvers.priors import prior_of

N_CELLS, N_FEATURES, N_COMPS = 330, 530, 3  # more than one chunk, and more than one tile each way


@pytest.fixture(params=["gaussian", "weighted", "poisson", "binomial", "bernoulli"])
def case(request):
    rng = np.random.default_rng(0)
    counts = np.minimum(rng.poisson(rng.gamma(0.5, 1, N_FEATURES), (300, N_FEATURES)), 6).astype(float)
    source = Source(counts, "x", rows=rng.permutation(np.r_[np.arange(300), np.full(30, -1)]))
    offset = rng.normal(0, 0.3, N_CELLS)
    offset -= offset.mean()
    trials = np.ones(N_FEATURES, np.float32)
    view = {
        "gaussian": View("gaussian", 0, offset=offset),
        "weighted": View(
            "gaussian", 0, offset=offset, cell_weight=np.linspace(0.2, 2, N_CELLS, dtype=np.float32)
        ),
        "poisson": View("poisson", 0, offset=offset),
        "binomial": View("binomial", 0, offset=offset, trials=6 * trials),
        "bernoulli": View("binomial", 0, "binary", offset, trials=trials),
    }[request.param]
    design = Design.of(
        [Variable("b", rng.integers(3, size=N_CELLS), 3, True), Variable("x", rng.normal(size=N_CELLS))]
    )
    with thread_pool(1) as pool:
        problem = replace(Problem.of([source], [scan(source, pool)], [view], design), views=[view])
        at = Parameters.blank(problem, N_COMPS)
        at.matrix[:] = rng.normal(0, 0.3, at.matrix.shape)
        at.weight[:] = rng.uniform(0.5, 1, N_FEATURES)
        at.high[:] = 1e-3 if request.param == "bernoulli" else 2
        yield problem, Cells(problem, pool), at, rng.normal(size=(N_CELLS, N_COMPS)).astype(np.float32)


def evaluate(cells, at, factors, pairs=None):
    sweep = Sweep.at(at, features=True, curvature=True, pairs=pairs)

    def task(chunk):
        gradient, curvature, shares = sweep.over(chunk.tables(), factors[chunk.index])
        return [gradient], [curvature], shares

    gradient, curvature, shares = cells.sum(task)
    return np.vstack(gradient), np.vstack(curvature), sweep.totals(shares)


def test_the_features_derivatives_match_finite_differences(case):
    _, cells, at, factors = case
    totals = evaluate(cells, at, factors)[2]

    def gradient(totals):
        return np.column_stack(
            [totals.gradient.T, totals.dispersion_score * at.dispersion_slopes, totals.term_gradient.T]
        )

    curvature = np.column_stack(
        [totals.moments[N_COMPS + 2 :].T, np.full(N_FEATURES, np.nan), totals.term_curvature.T]
    )
    for column, step in enumerate(0.01 * np.eye(at.matrix.shape[1])):
        up, down = (evaluate(cells, at.like(at.matrix + sign * step), factors)[2] for sign in (1, -1))
        slope = (up.bound - down.bound) / 0.02
        np.testing.assert_allclose(gradient(totals)[:, column], slope, rtol=3e-3, atol=0.05)
        if column != N_COMPS + 2:
            bend = (gradient(down) - gradient(up))[:, column] / 0.02
            np.testing.assert_allclose(curvature[:, column], bend, rtol=1e-2)


def test_the_cells_derivatives_match_finite_differences(case):
    problem, cells, at, factors = case
    pairs = np.indices((N_COMPS, N_COMPS)).reshape(2, -1)
    gradient, curvature, _ = evaluate(cells, at, factors, tuple(pairs))
    step = (0.02 * np.sign(gradient) * np.random.default_rng(1).random(factors.shape)).astype(np.float32)
    up, down = evaluate(cells, at, factors + step), evaluate(cells, at, factors - step)
    gain = at.weight @ (up[2].bound - down[2].bound) / 2
    np.testing.assert_allclose(np.sum(gradient * step), gain, rtol=1e-3)
    expected = np.einsum("ikl,il->ik", curvature.reshape(-1, N_COMPS, N_COMPS), step)
    np.testing.assert_allclose(expected, (down[0] - up[0]) / 2, rtol=1e-2, atol=1e-3)
    assert not gradient[problem.sources[0].rows < 0].any()


@pytest.mark.parametrize("case", ["gaussian"], indirect=True)
def test_the_gaussian_bound_is_the_dense_likelihood(case):
    problem, cells, at, factors = case
    source, offset = problem.sources[0], problem.views[0].offset
    z = (
        factors @ at.loadings.T
        + at.intercepts
        + np.outer(offset, at.slopes)
        + problem.design.matrix @ at.effects.T
    )
    present = source.rows >= 0
    dense = norm.logpdf(source.matrix[source.rows[present]], z[present], np.sqrt(at.dispersions)).sum(axis=0)
    bound = evaluate(cells, at, factors)[2].bound
    np.testing.assert_allclose(bound - present.sum() * np.log(2 * np.pi) / 2, dense, rtol=1e-5)


@pytest.mark.parametrize("case", ["poisson"], indirect=True)
def test_the_priors_pull_matches_finite_differences(case):
    problem, _, at, _ = case
    rng = np.random.default_rng(2)
    prior = prior_of(
        at, np.ones(N_FEATURES), problem.term_variances, np.ones(N_COMPS), rng.random(at.loadings.shape)
    )
    prior = replace(
        prior, logit_mean=rng.normal(size=N_FEATURES), added_variance=30 * rng.random(N_FEATURES), noise=0.5
    )
    for step in 0.01 * np.eye(at.matrix.shape[1]):
        change = prior.penalty(at.like(at.matrix + step)) - prior.penalty(at.like(at.matrix - step))
        np.testing.assert_allclose(np.sum(prior.pull(at) * step), change / 2, rtol=1e-3, atol=1e-4)
