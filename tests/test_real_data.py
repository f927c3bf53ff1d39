"""The default on real counts, by the fixed protocol."""

import anndata as ad
import numpy as np
import pytest

import overgfm_sc as og
from benchmarks import real, yardstick
from benchmarks.quality import calibration, panel, programs
from benchmarks.quality.methods import PCAS, PEERS, overgfm
from benchmarks.quality.scores import label_scores
from overgfm_sc._adapter.inputs.assays import recognise
from overgfm_sc._adapter.inputs.layers import Search
from overgfm_sc._adapter.inputs.reading import read_input
from overgfm_sc._adapter.modalities import modalities_of
from overgfm_sc.core.execution.threads import thread_pool

pytestmark = pytest.mark.usefixtures("shared")


@pytest.mark.parametrize(
    ("group", "name", "peer", "lead"),
    [
        ("truth", "zheng", "scaled PCA", 0.03),
        ("imaging", "starmap", "PCA", 0),
        ("atac", "snare atac", "LSI", 0.05),
        ("cite", "teaseq, small", "Two PCAs joined", 0),
    ],
)
def test_the_one_call_beats_the_specialist(group, name, peer, lead):
    data = panel.load(name)
    theirs = label_scores(PEERS[group][peer](data), data.obs)
    og.tl.overgfm(data)
    assert data.uns["overgfm"]["converged"]
    assert label_scores(data.obsm["X_overgfm"], data.obs)["knn"] > theirs["knn"] + lead


@pytest.mark.parametrize(
    ("name", "assay"),
    [
        ("pollen", "RNA"),
        ("cao", "RNA"),
        ("osmfish", "RNA"),
        ("buenrostro", "ATAC"),
        ("teaseq adt", "protein"),
    ],
)
def test_real_counts_alone_tell_their_assay(name, assay):
    (modality,) = modalities_of(ad.AnnData(real.raw_counts(name).X))
    with thread_pool(None) as pool:
        assert recognise(read_input(modality, Search(), None, pool)) == (assay, "counts")


@pytest.mark.parametrize(("name", "least"), [("kang", (0.66, 0.915, 0.66)), ("mixology", (0.5, 0.975, 0.8))])
def test_real_batches_mix(name, least):
    adata = real.raw_counts(name)
    embedding = overgfm(adata, batch_key="batch")
    scores = yardstick.score(embedding, adata.obs["label"])
    mixing = yardstick.mixing(embedding, adata.obs["label"], adata.obs["batch"])
    assert (np.array([mixing, scores["knn"], scores["ari"]]) >= least).all()


def test_monocytes_taken_from_one_batch_stay_apart():
    adata = real.load("kang")
    adata = adata[(adata.obs["label"] != "CD14 Mono") | (adata.obs["batch"] == "STIM")].copy()
    monocytes = (adata.obs["label"] == "CD14 Mono").to_numpy()
    embedding = overgfm(adata, batch_key="batch", mask_var="highly_variable")
    assert monocytes[yardstick.neighbours(embedding)[monocytes]].mean() > 0.9


def test_expected_counts_do_not_overshoot_in_rare_types():
    adata = og.tl.overgfm(real.raw_counts("merfish", 4000), copy=True)
    counts = adata.X.toarray()
    totals = counts.sum(axis=1, keepdims=True)
    largest = (counts / totals * np.median(totals)).max(axis=0)
    assert (og.get.denoised(adata).max() / largest).max() < 2


def test_real_cells_on_few_genes_are_not_droplets():
    assert "overgfm_near_empty" not in og.tl.overgfm(real.read("zhao"), 3, copy=True).obs


def test_no_factor_is_depth():
    adata = calibration.thinned_type("kang", "CD14 Mono")
    assert calibration.depth_correlation(PCAS["scaled PCA"](adata), adata) > 0.4
    assert calibration.depth_correlation(overgfm(adata), adata) < 0.25


def test_programs_mark_types_and_the_interferon_response(shared):
    adata, again = real.raw_counts("kang"), real.raw_counts("kang")
    for seed, own in enumerate((adata, again)):
        og.tl.overgfm(own, random_state=seed)
        og.tl.programs(own)
    found, factors, labels = adata.obsm["overgfm_programs"], adata.obsm["X_overgfm"], adata.obs["label"]
    assert (
        programs.precision(found, labels) > programs.precision(np.hstack([factors, -factors]), labels) + 0.05
    )
    auroc, name = max((programs.within_types(found[name], adata.obs), name) for name in found)
    assert auroc > 0.95
    assert {"ISG15", "ISG20", "IFIT3"} <= set(og.get.gene_sets(adata, 10, programs=True)[name])
    assert programs.agreement(found, again.obsm["overgfm_programs"]) > 0.95
