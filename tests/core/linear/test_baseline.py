"""The baseline and the regression on factors against a dense ridge regression."""

import numpy as np
import pytest

from overgfm_sc.core.data.design import Design, Variable
from overgfm_sc.core.data.problem import Problem
from overgfm_sc.core.data.sources import Source
from overgfm_sc.core.data.views import View
from overgfm_sc.core.execution.cells import Cells
from overgfm_sc.core.execution.scanning import scan
from overgfm_sc.core.execution.threads import thread_pool
from overgfm_sc.core.linear.baseline import fit_baselines
from overgfm_sc.core.linear.regression import regress

N_CELLS = 300
#: A level this small shows its prior: a prior variance of 1 takes a quarter off its effect.
N_RARE = 3


@pytest.fixture(params=["batch", "covariate"])
def case(request):
    """Cells in two batches, with a second variable that has one rare level. Also their dense values."""
    rng = np.random.default_rng(0)
    is_rare = np.arange(N_CELLS) < N_RARE
    batch = Variable("batch", rng.integers(2, size=N_CELLS), n_levels=2, is_batch=True)
    if request.param == "batch":
        rare = Variable("rare", is_rare.astype(int), n_levels=2, is_batch=True)
    else:
        rare = Variable("rare", np.where(is_rare, 0, -1), n_levels=1)
    values = rng.poisson(1 + 8 * is_rare[:, None], (N_CELLS, 20)).astype(float)
    source = Source(values, "x")
    with thread_pool(1) as pool:
        problem = Problem.of([source], [scan(source, pool)], [View("gaussian", 0)], Design.of([batch, rare]))
        yield Cells(problem, pool), values


def dense_ridge(design, responses, factors=None):
    """Return the coefficients of [1, design, factors]. Only the design's terms have a penalty."""
    factors = np.zeros((N_CELLS, 0)) if factors is None else factors
    predictors = np.column_stack([np.ones(N_CELLS), design.matrix.toarray(), factors])
    penalties = np.concatenate([[0], 1 / design.variances, np.zeros(factors.shape[1])])
    return np.linalg.solve(predictors.T @ predictors + np.diag(penalties), predictors.T @ responses)


def test_the_baseline_shrinks_each_term_by_its_prior_variance(case):
    cells, values = case
    (baseline,) = fit_baselines(cells)
    without_offset = np.delete(baseline.coefficients, 1, axis=0)
    np.testing.assert_allclose(without_offset, dense_ridge(cells.problem.design, values), atol=1e-4)


def test_the_regression_on_factors_uses_the_same_priors(case):
    cells, values = case
    factors = np.random.default_rng(1).normal(size=(N_CELLS, 2))
    factors[:N_RARE] += 4
    (regression,) = regress(cells, fit_baselines(cells), factors)
    loadings, known = regression.coefficients(regression.loadings)
    coefficients = np.vstack([np.delete(known, 1, axis=0), loadings.T])
    np.testing.assert_allclose(coefficients, dense_ridge(cells.problem.design, values, factors), atol=1e-4)
