"""The default method against its dense twin, and the inputs on which it once went wrong."""

import re
import warnings
from unittest import mock

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from scipy.spatial.distance import pdist
from threadpoolctl import threadpool_limits

import overgfm_sc as og
from benchmarks import ablation, real, yardstick
from benchmarks.atlas import atlas
from overgfm_sc.core.method.features import CHOSEN_GENES, LOG_GENES
from overgfm_sc.core.solvers import variational
from tests import dense_twin
from tests.conftest import N_GENES

#: Rounding in float32 moves a result by less than this share.
ROUNDING = 1e-5


def distance_error(first, second):
    """The relative error of the distances between cells, up to a common scale."""
    first, second = (own / np.linalg.norm(own) for own in (pdist(first[:1000]), pdist(second[:1000])))
    return np.linalg.norm(first - second)


def twin_of(adata):
    with threadpool_limits(1, "blas"):  # more threads only spin in so small an SVD
        return dense_twin.embed(adata.X.toarray().astype(float))


@pytest.mark.parametrize(("name", "n_cells"), [("kang", 1000), ("merfish", 1500), ("starmap", 3190)])
def test_the_engine_matches_its_dense_twin(shared, name, n_cells):
    adata = real.raw_counts(name, n_cells)
    twin = twin_of(adata)
    engine = og.tl.overgfm(adata, copy=True).obsm["X_overgfm"]
    assert distance_error(engine, twin) < 0.02
    assert np.subtract(
        *(yardstick.hits(own, adata.obs["label"]).mean() for own in (engine, twin))
    ) == pytest.approx(0, abs=0.015)
    with ablation.changed({"GENE_POWER": 1}):  # another method is told apart
        assert distance_error(og.tl.overgfm(adata, copy=True).obsm["X_overgfm"], twin) > 0.04


def test_the_engine_matches_its_dense_twin_on_simulated_genes_that_it_chooses_among():
    adata = atlas(600, 2000, density=0.15)
    twin = twin_of(adata)
    og.tl.overgfm(adata)
    assert adata.var["overgfm_selected"].sum() == CHOSEN_GENES
    assert distance_error(adata.obsm["X_overgfm"], twin) < 0.02
    for another_method in ({"GENE_POWER": 1}, {"CHOSEN_GENES": adata.n_vars}):
        with ablation.changed(another_method):
            og.tl.overgfm(adata)
        assert distance_error(adata.obsm["X_overgfm"], twin) > 0.02


def three_assays(simulate):
    """RNA, ATAC and antibodies. Five genes are in only two cells, and five have a count beyond the cap."""
    counts = simulate(n_genes=148).X.toarray()
    types = ["Gene Expression"] * 100 + ["Peaks"] * 40 + ["Antibody Capture"] * 8
    counts[:, -8:] = np.random.default_rng(0).poisson(50 + 20 * counts[:, -8:])
    counts[:, :5] = 0
    counts[:2, :5] = 10
    counts[2, 5:10] = 100
    return ad.AnnData(counts, var={"feature_types": types})


def data_to_act_on(change):
    """Name the smallest of the `ablation_cases` that reaches the limit which the change moves."""
    if "LEARNING_CELLS" in change.names or "EM_CELLS" in change.names:
        return "many cells"
    if change.names.get("LOG_GENES", 0) > LOG_GENES:
        return "many genes"
    if "LOG_GENES" in change.names or "CHOSEN_GENES" in change.names:
        return "genes to choose"
    return "three assays"


@pytest.fixture(scope="module")
def ablation_cases(simulate):
    """Fitted data by name. Five of the eight axes are noise, which stage 4 acts on."""
    cases = {
        "three assays": three_assays(simulate),
        "genes to choose": simulate(),
        "many cells": simulate(2500, 60),
        "many genes": simulate(100, LOG_GENES + 500),
    }
    return {name: og.tl.overgfm(data, 8, copy=True) for name, data in cases.items()}


@pytest.mark.parametrize("change", ablation.CHANGES, ids=lambda change: change.title)
def test_each_ablation_changes_the_result_of_its_stage(change, ablation_cases):
    usual = ablation_cases[data_to_act_on(change)]
    with ablation.changed(change.names):
        ablated = og.tl.overgfm(usual, 8, copy=True)
    if change.stage == "3":  # the count model hardly moves the cells
        usual_counts = og.get.denoised(usual).to_numpy()
        ablated_counts = og.get.denoised(ablated).to_numpy()
        difference = np.linalg.norm(ablated_counts - usual_counts) / np.linalg.norm(usual_counts)
    else:
        difference = distance_error(ablated.obsm["X_overgfm"], usual.obsm["X_overgfm"])
    if change.names:
        assert ROUNDING < difference < np.inf
    else:
        assert difference == 0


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


def test_the_documented_tolerance_is_the_default(adata):
    documented = re.search(r"per number that it fits: ([\d.]+) by default", og.tl.overgfm.__doc__)[1]
    with mock.patch.object(variational, "maximise", wraps=variational.maximise) as ascents:
        og.tl.overgfm(adata, 3)
    last_ascent = ascents.call_args  # the earlier one is the warm-up
    assert last_ascent.kwargs["tol"] == float(documented)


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
