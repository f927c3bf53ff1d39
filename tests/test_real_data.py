"""The default on real counts, by the fixed protocol."""

import anndata as ad
import numpy as np
import pytest
import scanpy as sc

import overgfm_sc as og
from benchmarks import real, yardstick
from benchmarks.quality import calibration
from benchmarks.quality.methods import overgfm

pytestmark = pytest.mark.usefixtures("shared")


def test_the_default_converges_and_beats_scaled_pca_in_all_three_scores():
    gains = []
    for name in real.FILES:
        adata = real.load(name)
        og.tl.overgfm(adata)
        assert adata.uns["overgfm"]["converged"]
        assert (np.diff(adata.uns["overgfm"]["elbo"]) >= 0).all()
        if name in real.MAIN:
            both = adata.obsm["X_overgfm"], yardstick.baseline(adata, "pca_scaled")
            gains.append(np.subtract(*(list(yardstick.score(x, adata.obs["label"]).values()) for x in both)))
    assert (np.mean(gains, axis=0) > 0.005).all()


@pytest.mark.parametrize(("name", "least"), [("kang", (0.66, 0.915, 0.66)), ("mixology", (0.5, 0.98, 0.8))])
def test_real_batches_mix(name, least):
    adata = real.load(name)
    embedding = overgfm(adata, batch_key="batch")
    scores = yardstick.score(embedding, adata.obs["label"])
    mixing = yardstick.mixing(embedding, adata.obs["label"], adata.obs["batch"])
    assert (np.array([mixing, scores["knn"], scores["ari"]]) >= least).all()


def test_monocytes_taken_from_one_batch_stay_apart():
    adata = real.load("kang")
    adata = adata[(adata.obs["label"] != "CD14 Mono") | (adata.obs["batch"] == "STIM")].copy()
    monocytes = (adata.obs["label"] == "CD14 Mono").to_numpy()
    assert monocytes[yardstick.neighbours(overgfm(adata, batch_key="batch"))[monocytes]].mean() > 0.9


def test_no_factor_is_depth():
    adata = calibration.thinned_type("kang", "CD14 Mono")
    assert calibration.depth_correlation(yardstick.baseline(adata, "pca_scaled"), adata) > 0.4
    assert calibration.depth_correlation(overgfm(adata), adata) < 0.25


def test_scanpy_follows_with_no_glue(tmp_path):
    adata = real.load("stahl")
    og.tl.overgfm(adata)
    sc.pp.neighbors(adata, use_rep="X_overgfm")
    og.tl.louvain(adata)
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    sc.tl.tsne(adata, use_rep="X_overgfm")
    sc.tl.umap(adata)
    sc.pp.log1p(adata)
    sc.tl.rank_genes_groups(adata, "louvain")
    adata.write_h5ad(tmp_path / "fitted.h5ad")
    again = ad.read_h5ad(tmp_path / "fitted.h5ad")
    np.testing.assert_array_equal(again.obsm["X_overgfm"], adata.obsm["X_overgfm"])
    for picture in ("X_tsne", "X_umap"):
        assert yardstick.hits(again.obsm[picture], again.obs["label"]).mean() > 0.65
