import tracemalloc

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

import overgfm_sc as og
from tests.conftest import N_CELLS, N_GENES, N_PEAKS


def predictor(adata, view):
    low_rank = adata.obsm["X_overgfm"].astype(float) @ adata.varm[f"overgfm_{view}"].T
    return low_rank + adata.var[f"overgfm_{view}_intercept"].to_numpy()


@pytest.mark.parametrize("cells", [np.s_[:], np.s_[:50]], ids=["all", "subset"])
def test_model_meets_the_papers_conditions_and_keeps_the_predictor(fitted, cells):
    model = og.get.model(adata := fitted[cells])
    np.testing.assert_allclose(model.factors.mean(axis=0), 0, atol=1e-6)
    np.testing.assert_allclose(np.cov(model.factors.T, bias=True), np.eye(3), atol=1e-6)
    gram = model.loadings.T @ model.loadings
    np.testing.assert_allclose(gram, np.diag(np.sort(np.diag(gram))[::-1]), atol=1e-6)
    assert (model.loadings[0] > 0).all()
    for view, rows in model.features.groupby("view"):
        own = model.factors @ model.loadings[rows.index].T + model.intercepts[rows.index]
        np.testing.assert_allclose(own, predictor(adata, view), atol=1e-5)
        np.testing.assert_array_equal(model.dispersions[rows.index], adata.var[f"overgfm_{view}_dispersion"])
        assert list(rows["feature"]) == list(adata.var_names)


def test_model_is_that_of_og_fit(panel, assert_same):
    """og.fit chooses no genes, so the two fit the same model only to a narrow panel."""
    og.tl.overgfm(panel, 2, views="counts", size_factors=None, tol=1e-3)
    stored, direct = og.get.model(panel), og.fit([og.Poisson(panel.X)], 2)
    for name in ("factors", "loadings", "intercepts"):  # their starts differ
        assert_same(getattr(stored, name), getattr(direct, name), 0.03)
    np.testing.assert_allclose(stored.dispersions, direct.dispersions, atol=0.04)


def test_model_names_the_modalities(mdata):
    og.tl.overgfm(mdata, 2)
    assert og.get.model(mdata).features["modality"].value_counts().to_dict() == {
        "rna": 4 * N_GENES,
        "atac": 4 * N_PEAKS,
    }


@pytest.mark.parametrize("view", [None, "binary"])
def test_top_features_and_gene_sets(fitted, view):
    loadings = pd.DataFrame(fitted.varm[f"overgfm_{view or 'lognorm'}"], fitted.var_names)
    top = {k + 1: list(loadings[k].abs().nlargest(4).index) for k in range(3)}
    rows = [(k, r, gene, loadings.loc[gene, k - 1]) for k in top for r, gene in enumerate(top[k], 1)]
    expected = pd.DataFrame(rows, columns=["factor", "rank", "feature", "loading"])
    pd.testing.assert_frame_equal(og.get.top_features(fitted, 4, view=view), expected, check_dtype=False)
    assert og.get.gene_sets(fitted, 4, view=view) == {f"factor {k}": genes for k, genes in top.items()}


def test_features_without_loadings_are_never_top(adata):
    adata.X = adata.X.toarray() * (np.arange(N_GENES) != 3)
    og.tl.overgfm(adata, 1, mask_var=np.arange(N_GENES) < 10)
    assert set(og.get.gene_sets(adata)["factor 1"]) == set(adata.var_names[:10]) - {"gene3"}


def test_denoised_is_the_models_expectation(adata):
    fitted = og.tl.overgfm(adata, 3, views=["lognorm", "counts", "binary"], copy=True)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    for view, mean in {
        "lognorm": lambda y: y,
        "counts": np.exp,
        "binary": lambda y: 1 / (1 + np.exp(-y)),
    }.items():
        noise = np.sqrt(fitted.var[f"overgfm_{view}_dispersion"].to_numpy())[:, None] * nodes
        expected = mean(predictor(fitted, view)[..., None] + noise) @ weights / weights.sum()
        np.testing.assert_allclose(og.get.denoised(fitted, view=view), expected, rtol=1e-4, atol=5e-3)


def test_denoised_is_on_the_scale_of_a_cell_of_median_depth(fitted):
    counts = fitted.X.toarray()
    size = counts.sum(axis=1, keepdims=True) / np.median(counts.sum(axis=1))
    np.testing.assert_allclose((og.get.denoised(fitted) * size).sum(), counts.sum(axis=0), rtol=0.2)


@pytest.mark.parametrize(
    ("features", "cells"),
    [
        (["gene1", "gene3"], ["cell2", "cell3"]),
        ([1, 3], slice(2, 4)),
        (np.isin(np.arange(N_GENES), [1, 3]), np.isin(np.arange(N_CELLS), [2, 3])),
        (
            pd.Index(["gene1", "gene3"]),
            pd.Series(np.isin(np.arange(N_CELLS), [2, 3]), [f"cell{i}" for i in range(N_CELLS)])[::-1],
        ),
    ],
    ids=["names", "positions", "masks", "pandas"],
)
def test_denoised_selects(fitted, features, cells):
    pd.testing.assert_frame_equal(
        og.get.denoised(fitted, features, cells), og.get.denoised(fitted).iloc[2:4, [1, 3]]
    )


def test_denoised_of_one_or_none(fitted):
    assert og.get.denoised(fitted, "gene1", 5).shape == (1, 1)
    assert og.get.denoised(fitted, [], []).shape == (0, 0)


@pytest.mark.parametrize("options", [{}, {"view": "binary"}, {"own_counts": True}], ids=str)
def test_denoised_needs_less_than_twice_the_memory_of_its_result(fitted, options):
    cells = np.tile(np.arange(N_CELLS), 20)  # many more than in a block
    og.get.denoised(fitted, **options)  # compile
    tracemalloc.start()
    try:
        values = og.get.denoised(fitted, cells=cells, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * values.to_numpy().nbytes


def test_denoised_refuses_a_result_that_cannot_fit_in_memory(fitted, monkeypatch):
    result_bytes = 8 * N_CELLS * N_GENES
    monkeypatch.setattr("overgfm_sc.get._denoised.available_bytes", lambda: result_bytes - 1)
    with pytest.raises(
        og.InputError, match=f"{N_CELLS} cells x {N_GENES:,} features need.*`features` or `cells`"
    ):
        og.get.denoised(fitted)
    assert og.get.denoised(fitted, cells=slice(10)).shape == (10, N_GENES)


def test_coefficients_match_least_squares():
    rng = np.random.default_rng(0)
    obs = pd.DataFrame(
        {"age": rng.normal(50, 10, 200), "dose": rng.choice(["high", "low", "none"], 200)}
    ).rename(str)
    obs["batch"] = np.arange(200) % 2
    design = np.column_stack(
        [np.ones(200), obs["age"], obs["dose"] == "low", obs["dose"] == "none", obs["batch"]]
    )
    x = design @ (rng.normal(size=(5, 20)) * [[1], [0.1], [1], [1], [1]]) + rng.normal(0, 0.3, (200, 20))
    adata = AnnData(x + rng.normal(size=(200, 1)) * rng.normal(size=20), obs)
    og.tl.overgfm(adata, 1, views="continuous", batch_key="batch", covariates=["age", "dose"])
    table, expected = og.get.coefficients(adata), np.linalg.lstsq(design, adata.X, rcond=None)[0]
    assert list(table) == ["batch[0]", "batch[1]", "age", "dose[low]", "dose[none]"]
    found = [
        10 * table["age"],
        table["dose[low]"],
        table["dose[none]"],
        table["batch[1]"] - table["batch[0]"],
    ]
    np.testing.assert_allclose(found, expected[1:] * [[10], [1], [1], [1]], atol=0.2)


def test_uncertainty_is_that_of_a_linear_model():
    rng = np.random.default_rng(0)
    adata = AnnData(rng.normal(size=(200, 2)) @ rng.normal(size=(2, 60)) + rng.normal(size=(200, 60)))
    og.tl.overgfm(adata, 2, views="continuous")
    scaled = adata.varm["overgfm_continuous"] / np.sqrt(
        adata.var[["overgfm_continuous_dispersion"]].to_numpy()
    )
    expected = np.sqrt(np.diag(np.linalg.inv(scaled.T @ scaled)))
    np.testing.assert_allclose(og.get.uncertainty(adata), np.tile(expected, (200, 1)), rtol=0.05)


def test_uncertainty_grows_as_cells_get_shallower(adata, fitted):
    adata.X.data[:] = np.random.default_rng(0).binomial(adata.X.data.astype(int), 0.2)
    assert (og.get.uncertainty(adata, fitted) > og.get.uncertainty(fitted)).mean() > 0.95


def test_uncertainty_reads_the_layer_that_was_fitted(fitted, assert_same):
    expected = og.get.uncertainty(fitted)
    fitted.layers["counts"], fitted.X = fitted.X, fitted.X.log1p()
    assert_same(og.get.uncertainty(fitted), expected)


def test_nothing_changes_or_aliases_the_object(adjusted, fingerprint):
    og.pp.neighbors(adjusted, method="gauss")
    og.tl.louvain(adjusted, "auto")
    og.tl.programs(adjusted)
    before = fingerprint(adjusted)
    for name in og.get.__all__:
        getattr(og.get, name)(adjusted)
    model = og.get.model(adjusted)
    model.elbo[:] = model.factors[:] = model.dispersions[:] = 0
    assert fingerprint(adjusted) == before


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: og.get.model(a[:2]), "2 cells"),
        (lambda a: og.get.model(a, key="k"), "the fits here: 'overgfm'"),
        (lambda a: og.get.model(a[:, :5]), "None of the fitted features"),
        (lambda a: og.get.top_features(a, 0), "positive integer"),
        (lambda a: og.get.top_features(a, view="log1p"), "'log1p'.*'lognorm'"),
        (lambda a: og.get.top_features(a, modality="rna"), "no modality 'rna'"),
        (og.get.coefficients, "batch_key"),
        (lambda a: og.get.denoised(a, ["gene9", "CD4"]), "'CD4': not among the features"),
        (lambda a: og.get.denoised(a, "gene0"), "'gene0': not fitted"),
        (lambda a: og.get.denoised(a, cells=[150]), "150 cells"),
        (lambda a: og.get.denoised(a, cells=[True]), "150 cells"),
        (lambda a: og.get.denoised(a, cells=slice("cell1", "cell3")), "150 cells"),
    ],
)
def test_errors(panel, call, message):
    og.tl.overgfm(panel, 2, mask_var=np.arange(panel.n_vars) >= 5)
    with pytest.raises(og.InputError, match=message):
        call(panel)
