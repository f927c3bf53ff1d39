"""The graph is scanpy's, and scanpy's tools follow it."""

import subprocess
import sys

import anndata as ad
import numpy as np
import pytest
import scanpy as sc

import overgfm_sc as og


@pytest.fixture
def cells():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(300, 6)) + 2 * np.eye(6)[np.arange(300) % 3]
    return ad.AnnData(np.ones((300, 2), np.float32), obsm={"X_overgfm": factors.astype(np.float32)})


@pytest.mark.umap
@pytest.mark.parametrize("n_neighbors", [2, 15, 40])
def test_it_writes_what_scanpy_writes(cells, n_neighbors):
    theirs = cells.copy()
    og.pp.neighbors(theirs, n_neighbors, transformer="sklearn")
    og.pp.neighbors(cells, n_neighbors)
    assert cells.uns["neighbors"] == theirs.uns["neighbors"]
    for name in ("distances", "connectivities"):
        assert type(cells.obsp[name]) is type(theirs.obsp[name])
        np.testing.assert_allclose(cells.obsp[name].toarray(), theirs.obsp[name].toarray(), atol=1e-4)


@pytest.mark.umap
def test_scanpys_tools_follow(cells, tmp_path):
    og.pp.neighbors(cells)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    cells = ad.read_h5ad(tmp_path / "cells.h5ad")
    sc.tl.leiden(cells, flavor="igraph", n_iterations=2)
    sc.tl.paga(cells, "leiden")
    sc.tl.diffmap(cells)
    sc.tl.draw_graph(cells, "fr")
    sc.tl.umap(cells)
    pictures = set(cells.obsm) - {"X_overgfm"}
    assert len(pictures) == 3
    assert all(np.isfinite(cells.obsm[name]).all() for name in pictures)


def test_equal_cells_get_full_weights(cells):
    cells.obsm["X_overgfm"][:20] = 50
    og.pp.neighbors(cells)
    assert (np.diff(cells.obsp["distances"].indptr) == 14).all()
    assert set(cells.obsp["connectivities"][:20].data) == {1}


def test_copy_and_key_added_leave_the_rest_alone(cells):
    result = og.pp.neighbors(cells, key_added="other", copy=True)
    assert not cells.obsp
    assert set(result.obsp) == {"other_distances", "other_connectivities"}
    og.tl.louvain(result, neighbors_key="other")
    assert result.obs["louvain"].nunique() > 1


def test_few_cells_get_a_smaller_neighbourhood(cells):
    few = cells[:6].copy()
    og.pp.neighbors(few)
    assert few.uns["neighbors"]["params"]["n_neighbors"] == 4


def test_bad_input_is_refused_and_changes_nothing(cells):
    with pytest.raises(og.InputError, match="n_neighbors"):
        og.pp.neighbors(cells, 1)
    cells.obsm["X_overgfm"][3] = np.nan
    with pytest.raises(og.InputError, match="missing values"):
        og.pp.neighbors(cells)
    assert not cells.obsp
    assert not cells.uns


def test_the_way_to_clusters_imports_no_slow_package():
    script = """
import sys, anndata, numpy, overgfm_sc as og
adata = anndata.AnnData(numpy.random.default_rng(0).poisson(1, (200, 1100)).astype("float32"))
og.tl.overgfm(adata, 3)
og.pp.neighbors(adata)
og.tl.louvain(adata, "auto")
print(sorted({"scanpy", "sklearn", "umap", "pynndescent"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
