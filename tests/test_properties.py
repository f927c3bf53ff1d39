"""Random shapes, sparsities, dtypes and options give finite results or the package's own refusal."""

import re

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse

import overgfm_sc as og

pytestmark = pytest.mark.filterwarnings("ignore::overgfm_sc.OverGFMWarning")
SEEDS = range(30)
#: The only refusals that valid counts and options may meet.
TOO_SMALL = "nothing to fit|at most|same in every cell|collinear"


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def draw_counts(rng, n_cells):
    n_features = pick(rng, 1, 2, 5, 20, 70)
    signal = rng.normal(size=(n_cells, 2)) @ rng.normal(size=(2, n_features)) * pick(rng, 0, 0.5, 2)
    rates = np.exp(signal + pick(rng, -4, -1, 0, 2, 9) + pick(rng, 0, 2) * rng.normal(size=(n_cells, 1)))
    x = rng.poisson(np.minimum(rates, 1e7)) * (rng.random(rates.shape) < pick(rng, 1, 1, 0.2))
    if rng.random() < 0.2:
        x = x[rng.integers(3, size=n_cells) % n_cells]  # few distinct cells
    return x.astype(pick(rng, np.float32, np.float64, np.int32, np.uint64))


def draw_container(rng, x):
    return pick(rng, np.asarray, np.asfortranarray, sparse.csr_matrix, sparse.csc_array)(x)


def draw_options(rng):
    return {
        "n_comps": pick(rng, None, 1, 1, 2, 4, "svr", "auto"),
        "q_max": pick(rng, 1, 5),
        "method": pick(rng, "variational", "variational", "paper"),
        "overdispersion": pick(rng, True, True, False),
        "max_iter": pick(rng, 1, 30),
        "random_state": int(rng.integers(100)),
    }


def assert_finite(*arrays):
    assert [bool(np.isfinite(np.asarray(array)).all()) for array in arrays] == [True] * len(arrays)


@pytest.mark.parametrize("seed", SEEDS)
def test_overgfm_then_project_and_get(seed):
    rng = np.random.default_rng(seed)
    n_cells, options = pick(rng, 2, 3, 8, 35, 130), draw_options(rng)
    obs = pd.DataFrame({"batch": rng.integers(3, size=n_cells), "age": rng.random(n_cells)}).rename(str)
    adata = AnnData(draw_container(rng, draw_counts(rng, n_cells)), obs)
    options |= {
        "views": pick(
            rng, None, None, "lognorm", "counts", "binary", "continuous", ("log1p", "counts", "binary")
        ),
        "size_factors": pick(rng, ..., ..., None, "age"),
        "whiten": pick(rng, False, True),
    }
    if options["method"] != "paper":
        options |= {"batch_key": pick(rng, None, "batch"), "covariates": pick(rng, None, None, "age")}
    try:
        og.tl.overgfm(adata, **options)
    except og.InputError as error:
        assert re.search(TOO_SMALL, str(error))  # noqa: PT017
        return
    model, uns = og.get.model(adata), adata.uns["overgfm"]
    assert_finite(
        adata.obsm["X_overgfm"],
        *adata.varm.values(),
        adata.var.drop(columns="overgfm_fit_id").astype(float),
        uns["elbo"],
        uns["variance_ratio"],
    )
    assert_finite(model.factors, model.loadings, og.get.denoised(adata), og.get.uncertainty(adata))
    adata.obs["batch"] += 1
    assert_finite(og.tl.project(adata, adata, copy=True).obsm["X_overgfm"])


@pytest.mark.parametrize("seed", SEEDS)
def test_fit(seed):
    rng = np.random.default_rng([1, seed])
    n_cells, blocks = pick(rng, 2, 3, 8, 35, 130), []
    for _ in range(pick(rng, 1, 2, 3)):
        x, offset = draw_counts(rng, n_cells), pick(rng, None, rng.normal(size=n_cells))
        trials = pick(rng, 1, 5, rng.integers(1, 100, x.shape[1]))
        blocks.append(
            pick(
                rng,
                og.Gaussian(
                    draw_container(rng, x * pick(rng, 1e-6, -1.0, 1e4) + pick(rng, 0, 1e3)), offset=offset
                ),
                og.Poisson(draw_container(rng, x), offset=offset),
                og.Binomial(draw_container(rng, np.minimum(x, trials)), trials=trials, offset=offset),
            )
        )
    try:
        model = og.fit(blocks, **draw_options(rng))
    except og.InputError as error:
        assert re.search(TOO_SMALL, str(error))  # noqa: PT017
        return
    assert_finite(model.factors, model.loadings, model.intercepts, model.dispersions, model.elbo)
    np.testing.assert_allclose(
        model.factors.T @ model.factors / n_cells, np.eye(model.factors.shape[1]), atol=1e-4
    )
