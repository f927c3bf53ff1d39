from itertools import pairwise

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import overgfm_sc as og
from benchmarks import real
from benchmarks.quality import clusters as protocol
from overgfm_sc.core.downstream import splits
from tests.promises.snapshots import DATA, read_fit


def with_graph(data, name="X_overgfm"):
    data.obsp["connectivities"] = kneighbors_graph(np.asarray(data.obsm[name]), 15)
    data.uns["neighbors"] = {"params": {"use_rep": name}}
    return data


def points(values):
    return with_graph(ad.AnnData(np.zeros((len(values), 1)), obsm={"mine": values}), "mine")


def auto(data, **options):
    og.tl.louvain(data, "auto", **options)
    return data.obs["louvain"]


@pytest.fixture
def blobs():
    """Three types of 600, 300 and 20 cells."""
    types = np.repeat([0, 1, 2], [600, 300, 20])
    data = points(np.random.default_rng(0).normal(size=(920, 10)) + 7 * np.eye(10)[types])
    data.obs["type"] = types
    return data


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", ["ball", "cigar", "continuum"])
def test_one_population_is_one_cluster(shape, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(2000, 10))
    values[:, 0] = {"ball": values[:, 0], "cigar": 8 * values[:, 0], "continuum": rng.uniform(0, 15, 2000)}[
        shape
    ]
    assert auto(points(values), rng=seed).nunique() == 1


def test_types_are_found_and_a_rare_one_is_kept(blobs):
    assert auto(blobs).astype(int).tolist() == blobs.obs["type"].tolist()
    assert blobs.obs["louvain_fine"].nunique() > 10
    assert blobs.uns["louvain"]["params"]["resolution"] == "auto"


def test_scores_leave_each_cell_out_of_its_axis():
    """Against the scores of a plain discriminant, which part two random halves of 30-dimensional noise."""
    rng = np.random.default_rng(0)
    gaps = []
    for left, right in rng.normal(size=(100, 2, 25, 30)):
        low, high = splits._discriminant(left, right)
        gaps.append((high.mean() - low.mean()) / np.concatenate([low, high]).std())
    assert abs(np.mean(gaps)) < 0.25  # it would be above 1


def test_cuts_are_nested_and_survive_a_file_and_a_subset(blobs, tmp_path):
    kept = auto(blobs)
    blobs.write_h5ad(tmp_path / "a.h5ad")
    back = ad.read_h5ad(tmp_path / "a.h5ad")
    cuts = [og.get.clusters(back, n) for n in range(1, blobs.obs["louvain_fine"].nunique() + 1)]
    assert [own.nunique() for own in cuts] == list(range(1, len(cuts) + 1))
    for coarse, fine in pairwise(cuts):
        assert (coarse.groupby(fine, observed=True).nunique() == 1).all()
    assert og.get.clusters(back).tolist() == cuts[2].tolist() == kept.tolist()
    assert adjusted_rand_score(cuts[-1], blobs.obs["louvain_fine"]) == 1
    assert og.get.clusters(back[500:]).value_counts().tolist() == [300, 100, 20]


def test_another_tools_clusters_are_merged(blobs):
    sc.tl.leiden(blobs, resolution=4, flavor="igraph", directed=False)
    merged = og.tl.merge_clusters(blobs, "leiden", copy=True)
    assert adjusted_rand_score(merged.obs["leiden_merged"], blobs.obs["type"]) > 0.99
    assert "leiden_merged" not in blobs.obs
    merged.obs["leiden"] = "0"  # as after a coarser run
    assert og.get.clusters(merged, 5, key="leiden_merged").nunique() == 5


@pytest.mark.parametrize("fine", [lambda n: np.zeros(n, int), np.arange], ids=["one", "single cells"])
def test_extreme_fine_clusters(fine):
    data = points(np.random.default_rng(0).normal(size=(40, 3)))
    data.obs["fine"] = fine(40)
    og.tl.merge_clusters(data, "fine")
    assert data.obs["fine_merged"].nunique() == 1
    assert og.pl.cluster_tree(data, key="fine_merged", show=False).get_yticklabels()


def test_the_plot_names_each_branch(blobs):
    auto(blobs)
    ax = og.pl.cluster_tree(blobs, n_clusters=3, show=False)
    assert {text.get_text() for text in ax.get_yticklabels()} == {
        "0 (600 cells)",
        "1 (300 cells)",
        "2 (20 cells)",
    }


def test_depth_alone_makes_no_cluster():
    """Two protocols, 300 times apart in depth, read one kind of cell."""
    rng = np.random.default_rng(0)
    depths = rng.lognormal(0, 0.3, 400) * np.repeat([1, 300], 200)
    counts = rng.poisson(np.outer(depths, rng.lognormal(0, 1.5, 1000)) * rng.gamma(5, 0.2, (400, 1000)))
    data = with_graph(og.tl.overgfm(ad.AnnData(counts.astype(np.float32)), copy=True))
    assert auto(data).nunique() == 1
    assert auto(points(data.obsm["X_overgfm"])).nunique() > 1  # without the counts


def test_counts_that_are_gone_or_cut_are_not_missed(simulate):
    data = simulate(600, 200)
    data.X = data.X.multiply(
        1 + 4 * np.eye(3)[data.obs["kind"].cat.codes].repeat(67, axis=1)[:, :200]
    ).tocsr()
    og.tl.overgfm(data, 5)
    with_graph(data)
    logged, few = data.copy(), data[:, :2].copy()
    sc.pp.normalize_total(logged)
    sc.pp.log1p(logged)
    assert [auto(own).nunique() for own in (data, logged, few)] == [3, 3, 3]


@pytest.mark.parametrize("path", sorted(DATA.glob("format_v*.h5*")), ids=lambda path: path.name)
def test_fits_of_earlier_releases(path):
    assert len(auto(data := with_graph(read_fit(path)))) == data.n_obs
    assert len(data.uns["louvain"]["tree"]["kept"]) == data.obs["louvain_fine"].nunique() - 1


@pytest.mark.usefixtures("shared")
def test_real_cell_lines_and_their_noise():
    lines = with_graph(og.tl.overgfm(real.raw_counts("stoeckius"), copy=True))
    noise = with_graph(og.tl.overgfm(protocol.without_structure(lines), copy=True))
    assert adjusted_rand_score(auto(lines), lines.obs["label"]) > 0.9
    assert auto(noise).nunique() == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: og.tl.louvain(data, "best"), "or 'auto'"),
        (lambda data: og.tl.merge_clusters(data, "leiden"), "not a column"),
        (lambda data: og.tl.merge_clusters(data, "holes"), "missing for 1 cells"),
        (lambda data: og.tl.merge_clusters(data, "type", key_added="type"), "would replace"),
        (lambda data: og.tl.merge_clusters(data, "type", use="X_umap"), "obsm has no 'X_umap'"),
        (og.get.clusters, "holds no tree"),
        (lambda data: og.get.clusters(og.tl.louvain(data, "auto", copy=True), 900), "from 1 to"),
    ],
)
def test_errors_leave_the_object_alone(blobs, call, message, fingerprint):
    blobs.obs["holes"] = pd.Series(0.0, blobs.obs_names).iloc[1:]
    before = fingerprint(blobs)
    with pytest.raises(og.InputError, match=message):
        call(blobs)
    assert fingerprint(blobs) == before
