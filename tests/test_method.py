"""The default method against its dense twin, and the inputs on which it once went wrong."""

import warnings

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from scipy.spatial.distance import pdist

import overgfm_sc as og
from benchmarks import ablation, real, yardstick
from overgfm_sc.core.method.features import CHOSEN_GENES
from tests import dense_twin
from tests.conftest import N_GENES


def distance_error(first, second):
    """The relative error of the distances between cells, up to a common scale."""
    first, second = (own / np.linalg.norm(own) for own in (pdist(first[:1000]), pdist(second[:1000])))
    return np.linalg.norm(first - second)


@pytest.mark.parametrize(("name", "n_cells"), [("kang", 1000), ("merfish", 1500), ("starmap", 3190)])
def test_the_engine_matches_its_dense_twin(shared, name, n_cells):
    adata = real.raw_counts(name, n_cells)
    twin = dense_twin.embed(adata.X.toarray().astype(float))
    engine = og.tl.overgfm(adata, copy=True).obsm["X_overgfm"]
    assert distance_error(engine, twin) < 0.02
    assert np.subtract(
        *(yardstick.hits(own, adata.obs["label"]).mean() for own in (engine, twin))
    ) == pytest.approx(0, abs=0.015)
    with ablation.changed({"GENE_POWER": 1}):  # another method is told apart
        assert distance_error(og.tl.overgfm(adata, copy=True).obsm["X_overgfm"], twin) > 0.04


@pytest.mark.parametrize("change", ablation.CHANGES[1:], ids=lambda change: change.title)
def test_each_ablation_names_parts_of_the_engine_and_still_fits(change, adata):
    with ablation.changed(change.names):
        og.tl.overgfm(adata, 3)
    assert np.isfinite(adata.obsm["X_overgfm"]).all()


def test_the_standard_fixtures_choose_genes(fitted, adjusted, mdata):
    og.tl.overgfm(mdata, 2)
    for adata in (fitted, adjusted, mdata["rna"]):
        assert adata.var["overgfm_selected"].sum() == CHOSEN_GENES < adata.n_vars


def test_plain_arrays_get_the_same_method(fitted, modalities, mdata):
    model = og.fit([og.Counts(fitted.X)], 3)
    np.testing.assert_array_equal(model.embedding, fitted.obsm["X_overgfm"])
    np.testing.assert_allclose(model.loadings, og.get.model(fitted).loadings, atol=1e-4)
    blocks = [og.Counts(modalities["rna"].X), og.Counts(modalities["atac"].X, assay="ATAC")]
    np.testing.assert_array_equal(
        og.fit(blocks, 3).embedding, og.tl.overgfm(mdata, 3, copy=True).obsm["X_overgfm"]
    )
    with pytest.raises(og.InputError, match="Counts alone"):
        og.fit([og.Counts(fitted.X), og.Poisson(fitted.X)])


def test_the_documented_tolerance_is_the_default(adata, fitted):
    og.tl.overgfm(adata, 3, tol=0.01)
    np.testing.assert_array_equal(adata.obsm["X_overgfm"], fitted.obsm["X_overgfm"])


@pytest.mark.parametrize("subset", [False, True])
def test_narrow_flags_are_followed_with_a_warning_and_its_remedy_works(shared, subset):
    adata = real.raw_counts("zheng", 2000)
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    adata = adata[adata.obs["label"].str.contains(r"^CD4\+|CD8")].copy() if subset else adata
    with pytest.warns(og.OverGFMWarning, match="highly_variable.*mask_var='auto'"):
        flagged = og.tl.overgfm(adata, copy=True)
    np.testing.assert_array_equal(flagged.var["overgfm_selected"], adata.var["highly_variable"])
    with warnings.catch_warnings(action="error"):
        asked, own = (og.tl.overgfm(adata, mask_var=mask, copy=True) for mask in ("highly_variable", "auto"))
    np.testing.assert_array_equal(asked.obsm["X_overgfm"], flagged.obsm["X_overgfm"])
    narrow, wide = (
        yardstick.hits(fit.obsm["X_overgfm"], adata.obs["label"]).mean() for fit in (flagged, own)
    )
    assert wide > narrow + 0.02


@pytest.mark.parametrize(("mask", "recorded"), [(..., "auto"), ("auto", "auto"), (None, "none")])
def test_the_record_tells_all_genes_from_the_calls_own_choice(adata, mask, recorded):
    og.tl.overgfm(adata, 2, mask_var=mask)
    assert adata.uns["overgfm"]["params"]["mask_var"] == recorded


@pytest.mark.parametrize("form", ["column", "mask", "names", "set"])
def test_excluded_genes_are_as_good_as_gone(adata, form, assert_same):
    adata.var["out"] = out = np.arange(adata.n_vars) % 5 == 0
    without = og.tl.overgfm(adata[:, ~out].copy(), 3, copy=True)
    forms = {"column": "out", "mask": out, "names": adata.var_names[out], "set": set(adata.var_names[out])}
    og.tl.overgfm(adata, 3, exclude_var=forms[form])
    assert_same(adata, without)
    assert not adata.varm["overgfm_lognorm"][out].any()
    query = adata.copy()
    query.X = query.X.multiply(np.where(out, 9, 1)).tocsr()  # they set no query's depth either
    assert_same(og.tl.project(query, adata, copy=True), og.tl.project(without, without, copy=True), 1e-4)


@pytest.mark.parametrize(
    ("given", "message"), [(["gene1", "MT-CO1"], "MT-CO1"), ([True] * N_GENES, "no feature")]
)
def test_a_bad_exclusion_is_refused(adata, given, message):
    with pytest.raises(og.InputError, match=message):
        og.tl.overgfm(adata, exclude_var=given)


def test_excluded_genes_set_no_depth_for_a_reference_that_was_cut(adata, assert_same):
    og.tl.overgfm(adata, 3, exclude_var=adata.var_names[:5], mask_var=np.arange(N_GENES) < 50)
    whole, lacking = (og.tl.project(own.copy(), adata[:, 5:50], copy=True) for own in (adata, adata[:, 5:]))
    assert_same(whole, lacking)


def test_a_column_of_one_modality_excludes_only_there(mdata):
    mdata["rna"].var["mt"] = np.arange(N_GENES) < 5
    og.tl.overgfm(mdata, 2, exclude_var="mt")
    np.testing.assert_array_equal(mdata["rna"].varm["overgfm_lognorm"].any(axis=1), ~mdata["rna"].var["mt"])
    assert not mdata["rna"].var["overgfm_selected"][:5].any()
    assert mdata["rna"].var["overgfm_selected"].sum() == CHOSEN_GENES
    assert mdata["atac"].var["overgfm_selected"].all()


def test_plain_poisson_converges_on_ordinary_rna(shared):
    adata = real.read("pbmc10k")["rna"].copy()
    og.tl.overgfm(adata, overdispersion=False, max_iter=30)
    assert adata.uns["overgfm"]["converged"]


@pytest.mark.parametrize("q", [3, 4, 5])
def test_auto_finds_the_rank_when_counts_are_the_only_view(q):
    rng = np.random.default_rng(q)
    logs = rng.normal(size=(300, q)) @ (0.3 * rng.normal(size=(q, 300))) + rng.normal(size=(300, 300))
    adata = ad.AnnData(rng.poisson(np.exp(logs)))
    og.tl.overgfm(adata, "auto", views=("counts",), size_factors=None)
    assert abs(adata.obsm["X_overgfm"].shape[1] - q) <= 1
