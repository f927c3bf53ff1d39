"""scanpy 1.13's accessors and names for arguments, and what makes results easy to plot."""

import inspect

import numpy as np
import pytest
import scanpy as sc
from sklearn.metrics import pairwise_distances_argmin

import overgfm_sc as og
from overgfm_sc._adapter.accessors import _SLOTS
from tests.promises.snapshots import public_objects


@pytest.fixture
def logged(adata):
    adata.layers["mine"] = adata.X
    adata.X = adata.X.log1p()
    adata.var["wanted"] = np.arange(adata.n_vars) < 50
    return adata


def plain(adata):
    return og.tl.overgfm(
        adata, 3, layer="mine", mask_var="wanted", batch_key="batch", covariates="age", copy=True
    )


def test_strings_and_new_names(logged, assert_same):
    expected = plain(logged)
    og.tl.overgfm(
        logged,
        3,
        use="layers.mine",
        mask="var.wanted",
        batch=["obs.batch"],
        covariates="obs.age",
        out="obsm.k",
    )
    assert_same(logged.obsm["k"], expected, 0)
    assert logged.uns["k"]["params"]["batch_key"] == ["batch"]
    with pytest.raises(og.InputError, match="two names"):
        og.tl.overgfm(logged, use="mine", layer="mine")


def test_every_function_that_names_a_slot_takes_them():
    naming = {name: own for name, own in public_objects().items() if inspect.isfunction(own)}
    naming = {name: own for name, own in naming.items() if inspect.signature(own).parameters.keys() & _SLOTS}
    assert len(naming) > 20
    assert [name for name, own in naming.items() if not hasattr(own, "__wrapped__")] == []


def test_a_column_whose_own_name_has_the_prefix(adata):
    adata.obs["obs.kind"] = adata.obs["batch"]
    assert len(og.get.batches(og.tl.overgfm(adata, 3, batch_key="obs.kind", copy=True))) == 2


def test_accessors(logged, assert_same):
    a, expected = pytest.importorskip("anndata.acc").A, plain(logged)
    og.tl.overgfm(
        logged, 3, use=a.layers["mine"], mask=a.var["wanted"], batch=a.obs["batch"], covariates=a.obs[["age"]]
    )
    assert_same(logged, expected, 0)
    assert og.pl.factors(logged, a.obs["kind"], key=a.obsm["X_overgfm"], show=False).get_ylabel() == "kind"
    with pytest.raises(og.InputError, match="entry of layers"):
        og.tl.overgfm(logged, use=a.obsm["X_overgfm"])


def test_neighbours_are_those_of_the_factors(fitted):
    og.pp.neighbors(fitted, 5, method="gauss")
    distances = np.linalg.norm(fitted.obsm["X_overgfm"] - fitted.obsm["X_overgfm"][0], axis=1)
    assert set(fitted.obsp["distances"][0].indices) - {0} == set(np.argsort(distances)[1:5])
    with pytest.raises(og.InputError, match="no 'other'"):
        og.pp.neighbors(fitted, key="other")


def test_factors_by_several_columns(fitted):
    labels = og.pl.factors(fitted, ["kind", "batch"], show=False).get_yticklabels()
    assert [text.get_text() for text in labels] == [f"{kind}, {batch}" for kind in "xyz" for batch in "ab"]


def test_a_program_colours_scanpys_plots(fitted):
    og.tl.programs(fitted)
    name, fitted.obsm["X_umap"] = fitted.obsm["overgfm_programs"].columns[0], fitted.obsm["X_overgfm"][:, :2]
    ax = sc.pl.umap(og.get.programs(fitted), color=name, sort_order=False, show=False)
    np.testing.assert_allclose(ax.collections[0].get_array(), fitted.obsm["overgfm_programs"][name])


def test_a_query_lands_on_the_islands_of_the_references_picture(simulate, fitted):
    islands = 100 * np.eye(3)[:, :2]
    fitted.obsm["X_umap"] = islands[fitted.obs["kind"].cat.codes] + np.random.default_rng(0).normal(
        size=(150, 2)
    )
    query = og.tl.project(simulate(seed=1), fitted, obs="kind", basis="umap", copy=True)
    nearest = pairwise_distances_argmin(query.obsm["X_umap"], islands)
    assert np.mean(nearest == query.obs["overgfm_kind"].cat.codes) > 0.93
    assert (
        np.mean(np.linalg.norm(query.obsm["X_umap"] - islands[nearest], axis=1) < 5) > 0.85
    )  # a mean gives 0.3
    with pytest.raises(og.InputError, match="no such picture"):
        og.tl.project(query, fitted, basis="tsne")


def test_a_novel_type_is_called_unknown():
    rng = np.random.default_rng(0)
    kinds = np.arange(800) % 4
    cells = sc.AnnData(rng.poisson(rng.lognormal(0, 0.7, (4, 300))[kinds]).astype(np.float32))
    cells.obs["kind"] = np.array(list("abcd"))[kinds]
    reference = og.tl.overgfm(cells[:400][kinds[:400] < 3], 5, copy=True)
    found = og.tl.project(cells[400:], reference, obs="kind", unknown="?", copy=True).obs
    assert (found["overgfm_kind"].astype(str) == found["kind"].astype(str).replace("d", "?")).mean() > 0.95
