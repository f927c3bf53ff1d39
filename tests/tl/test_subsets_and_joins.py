"""A fit knows its own cells: subsets give the whole's results, and other fits' factors are never mixed in."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

import overgfm_sc as og
from tests.promises.snapshots import DATA, read_fit

N_CELLS, N_GENES = 600, 1200
#: They respond to the batch, and hold a small part of the counts.
FEW_GENES = np.arange(0, 24, 2)
CORRECTED = "overgfm_corrected"


def study(seed=0):
    """Three types in two batches, with enough genes that the fit chooses among them."""
    genes = np.random.default_rng(100)
    rng = np.random.default_rng(seed)
    kind = rng.integers(3, size=N_CELLS)
    is_b = np.arange(N_CELLS) % 2 == 1
    is_treated = rng.random(N_CELLS) < 0.5
    logs = genes.normal(-0.5, 1, N_GENES) + genes.normal(0, 0.6, (3, N_GENES))[kind]
    logs += np.outer(is_b, np.where(np.arange(N_GENES) < 24, 1.5, genes.normal(0, 0.2, N_GENES)))
    logs[:, :24] += 1 + 0.7 * is_treated[:, None]
    counts = rng.poisson(np.exp(logs + rng.normal(0, 0.4, (N_CELLS, 1)) + rng.normal(0, 0.2, logs.shape)))
    obs = pd.DataFrame(
        {"kind": kind.astype(str), "batch": np.where(is_b, "b", "a"), "treated": is_treated},
        index=[f"cell{seed}-{i}" for i in range(N_CELLS)],
    )
    var = pd.DataFrame(index=[f"gene{j}" for j in range(N_GENES)])
    return ad.AnnData(sparse.csr_matrix(counts, dtype=np.float32), obs, var)


@pytest.fixture(scope="module")
def _whole():
    return og.tl.overgfm(study(), 6, batch_key="batch", covariates="treated", copy=True)


@pytest.fixture
def whole(_whole):
    return _whole.copy()


@pytest.fixture
def said(monkeypatch):
    messages = []
    monkeypatch.setattr(sc.logging, "warning", messages.append)
    return messages


def reloaded(adata, folder):
    adata.copy().write_h5ad(folder / "subset.h5ad")
    return ad.read_h5ad(folder / "subset.h5ad")


def corrected(adata, *features, **options):
    return og.tl.correct(adata, *features, copy=True, **options).layers[CORRECTED].toarray()


def link(adata):
    graph = kneighbors_graph(adata.obsm["X_overgfm"], 10)
    adata.obsp["connectivities"] = graph.maximum(graph.T)
    adata.uns["neighbors"] = {"connectivities_key": "connectivities", "params": {"use_rep": "X_overgfm"}}


@pytest.mark.parametrize("cut", ["genes", "batch", "both"])
def test_a_subset_gives_the_wholes_expected_counts_effects_and_errors(whole, cut, tmp_path, said):
    cells = np.flatnonzero(whole.obs["batch"] == "b") if cut != "genes" else np.arange(N_CELLS)
    genes = FEW_GENES if cut != "batch" else np.arange(N_GENES)
    subset = reloaded(whole[cells][:, genes], tmp_path)
    for keep_effects in (False, True):
        options = {"own_counts": True, "keep_effects": keep_effects}
        expected = og.get.denoised(whole, genes, cells, **options)
        np.testing.assert_allclose(og.get.denoised(subset, **options), expected, rtol=1e-5)
    for standard_errors in (False, True):
        expected = og.get.coefficients(whole, standard_errors=standard_errors).iloc[genes]
        np.testing.assert_allclose(og.get.coefficients(subset, standard_errors=standard_errors), expected)
    np.testing.assert_allclose(og.get.uncertainty(subset), og.get.uncertainty(whole)[cells], rtol=1e-5)
    assert said == []


def test_the_stored_errors_are_those_that_the_counts_give(whole):
    np.testing.assert_allclose(og.get.uncertainty(whole), og.get.uncertainty(whole, whole), rtol=0.03)


@pytest.mark.parametrize("cut", ["genes", "batch", "both"])
def test_a_subset_is_corrected_as_in_the_whole(whole, cut):
    cells = np.flatnonzero(whole.obs["batch"] == "b") if cut != "genes" else np.arange(N_CELLS)
    subset = whole[cells][:, FEW_GENES] if cut != "batch" else whole[cells]
    is_b = (subset.obs["batch"] == "b").to_numpy()
    actual = corrected(subset.copy())[:, FEW_GENES if cut == "batch" else slice(None)][is_b]
    expected = corrected(whole)[cells][:, FEW_GENES][is_b]
    assert expected.sum() < 0.7 * whole.X[cells][:, FEW_GENES][is_b].sum()
    is_treated = subset.obs["treated"].to_numpy()[is_b]
    for side in (is_treated, ~is_treated):  # the covariate's effect stays in both
        assert actual[side].sum() == pytest.approx(expected[side].sum(), rel=0.05)


def test_the_sums_of_a_sampled_fit_serve_one_batch_too(monkeypatch):
    monkeypatch.setattr("overgfm_sc.core.execution.sample.LEARNING_CELLS", (300, 300))
    adata = study()
    adata = adata[(adata.obs["batch"] == "a") | (np.arange(N_CELLS) < 200)].copy()
    og.tl.overgfm(adata, 6, batch_key="batch")
    is_b = (adata.obs["batch"] == "b").to_numpy()
    expected = corrected(adata)[is_b][:, FEW_GENES].sum()
    assert corrected(adata[is_b].copy())[:, FEW_GENES].sum() == pytest.approx(expected, rel=0.1)


def test_one_batch_that_cannot_be_corrected_says_so():
    adata = og.tl.overgfm(study(), 6, batch_key="batch", mask_var=np.arange(N_GENES) >= 12, copy=True)
    subset = adata[adata.obs["batch"] == "b"].copy()
    with pytest.warns(og.OverGFMWarning, match="12 features.*stay as they are"):
        counts = corrected(subset)
    np.testing.assert_array_equal(counts[:, :12], subset.X[:, :12].toarray())
    assert counts[:, 12:24].sum() < 0.7 * subset.X[:, 12:24].sum()
    earlier = read_fit(DATA / "format_v2_of_0.3.0.h5ad")
    with pytest.warns(og.OverGFMWarning, match="another mix of batches"):
        corrected(earlier[earlier.obs["sample"] == "a1"].copy())


def test_given_size_factors_are_remembered():
    adata = study()
    depths = np.random.default_rng(0).uniform(1, 3, N_CELLS)
    og.tl.overgfm(adata, 4, size_factors=depths)
    expected = og.get.denoised(adata, FEW_GENES, own_counts=True, size_factors=depths)
    np.testing.assert_allclose(og.get.denoised(adata[:50], FEW_GENES, own_counts=True), expected[:50])


def test_a_cut_without_its_depths_says_what_is_lost(whole, said):
    subset = whole[:, FEW_GENES].copy()
    subset.obs = subset.obs[["batch", "treated"]]
    og.get.denoised(subset, own_counts=True, keep_effects=True)
    assert "depths" in said[0]
    with pytest.warns(og.OverGFMWarning, match="Features were dropped"):
        og.get.uncertainty(subset)


def test_a_cut_mudata_gives_the_wholes_results(mudata, modalities):
    modalities["atac"] = modalities["atac"][:30:-1].copy()
    mdata = og.tl.overgfm(mudata.MuData(modalities), 3, copy=True)
    subset = mdata[10:, np.arange(mdata.n_vars) % 4 == 0].copy()
    np.testing.assert_allclose(og.get.uncertainty(subset), og.get.uncertainty(mdata)[10:], rtol=1e-5)
    for name in ("rna", "atac"):
        options = {"modality": name, "view": "counts", "own_counts": True}
        actual = og.get.denoised(subset, **options)
        np.testing.assert_allclose(
            actual, og.get.denoised(mdata, **options).loc[actual.index, actual.columns]
        )


@pytest.fixture(scope="module")
def fitted_apart():
    parts = [
        og.tl.overgfm(study(seed)[:200, :200].copy(), 4, batch_key="batch", copy=True) for seed in (0, 1)
    ]
    for part in parts:
        og.tl.programs(part)
        part.obsm["X_umap"] = part.obsm["X_overgfm"][:, :2]
    return parts


MIXING_CALLS = {
    "denoised": og.get.denoised,
    "uncertainty": og.get.uncertainty,
    "model": og.get.model,
    "batches": og.get.batches,
    "get.programs": og.get.programs,
    "programs": og.tl.programs,
    "correct": og.tl.correct,
    "neighbors": og.pp.neighbors,
    "louvain": og.tl.louvain,
    "merge_clusters": lambda data: og.tl.merge_clusters(data, "kind"),
    "pl.factors": lambda data: og.pl.factors(data, "kind", show=False),
    "pl.programs": lambda data: og.pl.programs(data, show=False),
    "labels": lambda data: og.tl.project(study(2)[:20, :200].copy(), data, obs="kind"),
    "picture": lambda data: og.tl.project(study(2)[:20, :200].copy(), data, basis="umap"),
}


@pytest.mark.parametrize("uns_merge", ["first", "same", None])
@pytest.mark.parametrize("call", MIXING_CALLS)
def test_objects_that_were_fitted_apart_are_refused_with_the_cause(fitted_apart, call, uns_merge):
    joined = ad.concat(fitted_apart, merge="first", uns_merge=uns_merge)
    link(joined)
    with pytest.raises(og.InputError, match=r"fitted apart.*200, 200 cells.*og\.tl\.project"):
        MIXING_CALLS[call](joined)


def test_the_second_sample_alone_is_not_read_with_the_firsts_model(fitted_apart):
    joined = ad.concat(fitted_apart, merge="first", uns_merge="first")
    with pytest.raises(og.InputError, match="another fit"):
        og.get.denoised(joined[200:])
    expected = og.get.denoised(fitted_apart[0], keep_effects=False)
    pd.testing.assert_frame_equal(og.get.denoised(joined[:200], keep_effects=False), expected)
    assert og.tl.overgfm(joined, 4, copy=True).obs["overgfm_fit_id"].nunique() == 1


def test_cells_that_an_earlier_release_fitted_are_told_apart_too(fitted_apart):
    earlier = fitted_apart[1].copy()
    earlier.obs = earlier.obs[["kind", "batch"]]
    joined = ad.concat([fitted_apart[0], earlier], join="outer", merge="first", uns_merge="first")
    with pytest.raises(og.InputError, match="fitted apart"):
        og.get.denoised(joined)


@pytest.mark.parametrize("join", ["inner", "outer"])
def test_a_reference_joined_with_its_query_still_works(whole, join):
    query = og.tl.project(study(1)[:100].copy(), whole, copy=True)
    joined = ad.concat([whole, query], join=join, merge="first", uns_merge="first")[:, FEW_GENES].copy()
    options = {"own_counts": True, "keep_effects": True}
    expected = og.get.denoised(whole, FEW_GENES, **options)
    np.testing.assert_allclose(og.get.denoised(joined, **options)[:N_CELLS], expected, rtol=1e-5)
    np.testing.assert_allclose(
        og.get.uncertainty(joined)[N_CELLS:], og.get.uncertainty(query, whole), rtol=0.03
    )
    link(joined)
    og.tl.louvain(joined, "auto")
    assert joined.obs.groupby("kind")["louvain"].nunique().tolist() == [1, 1, 1]


@pytest.mark.parametrize("join", ["inner", "outer"])
def test_an_earlier_releases_reference_joined_with_its_query_still_works(join):
    reference = read_fit(DATA / "format_v2.h5ad")
    query = ad.AnnData(
        reference.X.copy(), reference.obs.rename(lambda name: f"new {name}"), reference.var[[]]
    )
    og.tl.project(query, reference)
    joined = ad.concat([reference, query], join=join, merge="first", uns_merge="first")
    assert og.get.denoised(joined, keep_effects=False).shape == (120, 25)


def test_a_graph_and_clusters_of_an_earlier_fit_are_not_used_in_silence(said):
    adata = og.tl.overgfm(study()[:200, :200].copy(), 4, copy=True)
    link(adata)
    og.tl.louvain(adata, "auto")
    og.tl.overgfm(adata, 4)
    og.tl.overgfm(adata, 4, batch_key="batch", key_added="other")
    assert said == []  # neither has changed the graph's factors

    og.tl.overgfm(adata, 4, batch_key="batch")
    (notice,) = said
    assert "'neighbors', 'louvain'" in notice
    with pytest.warns(og.OverGFMWarning, match="graph is from an earlier fit"):
        og.tl.louvain(adata, key_added="stale")
    link(adata)
    for use in (og.get.clusters, lambda data: og.tl.merge_clusters(data, "stale")):
        with pytest.warns(og.OverGFMWarning, match="clusters in .* earlier fit"):
            use(adata)
    og.tl.louvain(adata, "auto")
    og.get.clusters(adata)


def test_scanpy_clears_the_mark_when_it_builds_the_graph_again(fitted, adata):
    og.pp.neighbors(fitted, method="gauss")
    with pytest.warns(og.OverGFMWarning, match="key_added"):
        og.tl.project(fitted, og.tl.overgfm(adata, 2, copy=True))
    with pytest.warns(og.OverGFMWarning, match="earlier fit"):
        og.tl.louvain(fitted)
    og.pp.neighbors(fitted, method="gauss")
    og.tl.louvain(fitted)


def joined_with_model(*parts, **options):
    return ad.concat(parts, merge="first", uns_merge="first", **options)


def test_a_reference_inherits_nothing_from_its_querys_earlier_fit(tmp_path):
    reference = og.tl.overgfm(study(), 6, copy=True)
    query = og.tl.overgfm(study(1), 6, batch_key="batch", copy=True)
    og.tl.programs(query)
    with pytest.warns(UserWarning, match="will no longer match"):
        og.tl.project(query, reference)
    both = reloaded(joined_with_model(reference, query), tmp_path)

    np.testing.assert_allclose(
        og.tl.project(study(2), both, copy=True).obsm["X_overgfm"],
        og.tl.project(study(2), reference, copy=True).obsm["X_overgfm"],
        atol=1e-4,
    )
    np.testing.assert_allclose(og.get.denoised(both)[:N_CELLS], og.get.denoised(reference), rtol=1e-4)
    with pytest.raises(ValueError, match="no programs yet"):
        og.get.top_features(both, programs=True)
    og.tl.programs(both)
    assert len(og.get.top_features(both, programs=True))


def test_fits_of_other_genes_cannot_be_joined():
    halves = [og.tl.overgfm(study()[:, k::2].copy(), 6, copy=True) for k in range(2)]
    with pytest.raises(ValueError, match="come from another fit"):
        og.get.denoised(joined_with_model(*halves, axis=1))


def test_a_modalitys_later_fit_is_not_taken_for_the_joint_one():
    mudata = pytest.importorskip("mudata")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        mdata = mudata.MuData({"rna": study()[:, 100:].copy(), "other": study()[:, :100].copy()})
    og.tl.overgfm(mdata, 6)
    og.tl.overgfm(mdata["rna"], 6)
    with pytest.raises(ValueError, match="fitted under the same key"):
        og.get.denoised(mdata, modality="rna")
    og.tl.overgfm(mdata, 6)
    with pytest.raises(ValueError, match="fitted under the same key"):
        og.get.denoised(mdata["rna"])


def test_a_joined_query_keeps_the_errors_of_the_genes_that_it_had():
    reference = og.tl.overgfm(study(), 2, copy=True)
    query = study(1)[:, ::3].copy()
    with pytest.warns(UserWarning, match="lacks"):
        og.tl.project(query, reference)
    with pytest.warns(UserWarning, match="lacks"):
        alone = og.get.uncertainty(query, reference)
    in_join = og.get.uncertainty(joined_with_model(reference, query))[N_CELLS:]
    np.testing.assert_allclose(np.median(in_join / alone, axis=0), 1, atol=0.15)


def test_a_reference_that_was_cut_to_one_modality_projects_that_one():
    adata = study()
    adata.var["feature_types"] = ["Antibody Capture"] * 20 + ["Gene Expression"] * (N_GENES - 20)
    og.tl.overgfm(adata, 6)
    query = study(1)[:, 20:].copy()
    np.testing.assert_allclose(
        og.tl.project(query, adata[:, 20:].copy(), copy=True).obsm["X_overgfm"],
        og.tl.project(query, adata, copy=True).obsm["X_overgfm"],
        atol=1e-4,
    )
