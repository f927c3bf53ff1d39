import random

import numpy as np
import pytest
import scanpy as sc
from anndata import AnnData
from scipy import sparse

import overgfm_sc as og

GROUPS = np.repeat([2, 0, 1], [10, 30, 20])


@pytest.fixture
def graph():
    """All cells are neighbours, so only the weights tell the groups apart."""
    weights = np.where(GROUPS[:, None] == GROUPS, 1, 0.01) - np.eye(60)
    return AnnData(np.zeros((60, 1)), obsp={"connectivities": sparse.csr_matrix(weights)})


def labels(data, **options):
    return og.tl.louvain(data, copy=True, **options).obs["louvain"].astype(int).tolist()


def test_clusters_follow_the_weights_and_are_numbered_by_size(graph):
    graph.uns["louvain_colors"] = ["red"]
    assert og.tl.louvain(graph) is None
    assert graph.obs["louvain"].tolist() == list(GROUPS.astype(str))
    assert list(graph.obs["louvain"].cat.categories) == ["0", "1", "2"]
    assert graph.uns == {"louvain": {"params": {"resolution": 1.0, "random_state": 0}}}
    assert labels(graph) == list(GROUPS)


def test_resolution(graph):
    assert [len(set(labels(graph, resolution=r))) for r in (0, 1, 100)] == [1, 3, 60]
    assert "louvain" not in graph.obs


def test_the_seed_alone_decides(graph):
    graph.obsp["connectivities"] = sparse.random(60, 60, 0.1, "csr", random_state=0)
    state = random.getstate()
    assert labels(graph, rng=1) == labels(graph, random_state=1)
    assert len({tuple(labels(graph, rng=seed)) for seed in range(4)}) > 1
    assert random.getstate() == state


def test_any_array_type_of_graph(graph, array_type):
    graph.obsp["connectivities"] = array_type(np.where(GROUPS[:, None] == GROUPS, 100.0, 1.0))
    assert labels(graph) == list(GROUPS)


def test_keys_and_views(graph):
    graph.obsp["other"] = graph.obsp.pop("connectivities")
    graph.uns["mine"] = {"connectivities_key": "other"}
    view = graph[10:]
    og.tl.louvain(view, neighbors_key="mine", key_added="k")
    assert view.obs["k"].astype(int).tolist() == list(GROUPS[10:])
    assert ("k" in graph.obs, "k" in graph.uns) == (False, False)


def test_mudata(graph, mudata):
    mdata = mudata.MuData({"rna": graph})
    mdata.obsp["connectivities"] = graph.obsp["connectivities"]
    assert labels(mdata) == list(GROUPS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"neighbors_key": "other"}, "sc.pp.neighbors"),
        ({"resolution": -1}, "resolution"),
        ({"key_added": None}, "cannot store"),
        ({"key_added": "overgfm"}, "other results"),
    ],
)
def test_bad_options(graph, options, message):
    graph.uns["overgfm"] = {"params": {}, "elbo": [0]}
    with pytest.raises(og.InputError, match=message):
        og.tl.louvain(graph, **options)


@pytest.mark.parametrize("weight", [np.nan, -1])
def test_bad_weights(graph, weight):
    graph.obsp["connectivities"].data[0] = weight
    with pytest.raises(og.InputError, match="negative or missing"):
        og.tl.louvain(graph)


@pytest.mark.parametrize("use_rep", [None, "X_pca", "X_overgfm"])
def test_a_graph_from_pca_by_default_is_pointed_out(fitted, monkeypatch, use_rep):
    monkeypatch.setattr(sc.logging, "warning", (said := []).append)
    fitted.obsm["X_pca"] = fitted.obsm["X_overgfm"][:, :3]
    sc.pp.neighbors(fitted, use_rep=use_rep, method="gauss")
    og.tl.louvain(fitted)
    assert ["og.pp.neighbors" in text for text in said] == [True] * (use_rep is None)
