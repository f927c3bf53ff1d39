"""Designs on which batch correction can invent biology, built from real cells."""

import mudata
import numpy as np
import pytest
from sklearn.neighbors import KNeighborsClassifier

import overgfm_sc as og
from benchmarks import real, yardstick
from benchmarks.quality import queries
from benchmarks.quality.integration import with_absent_modalities
from benchmarks.quality.methods import overgfm

rng = np.random.default_rng
# The flags keep these fits small.
pytestmark = pytest.mark.filterwarnings("ignore:The fit follows", "ignore:A batch effect cannot be told")


@pytest.fixture(scope="module")
def kang(shared):
    return yardstick.prepare(real.raw_counts("kang"), 1000)


@pytest.fixture
def sample(kang):
    """One sample, so that any batch which is put on it has no true effect."""
    return kang[kang.obs["batch"] == "STIM"].copy()


@pytest.fixture(scope="module")
def plain(kang):
    return overgfm(kang[kang.obs["batch"] == "STIM"].copy())


def transfer(known, known_labels, placed, labels):
    return KNeighborsClassifier(15).fit(known, list(known_labels)).score(placed, list(labels))


def keeps_its_type(embedding, labels, own):
    return transfer(embedding[~own], labels[~own], embedding[own], labels[own])


def company(embedding, own):
    """The share of these cells' neighbours that are other cells."""
    return (~own)[yardstick.neighbours(embedding)[own]].mean()


def sort_out(sample, kind):
    """Make half of one type a batch, beside two mixed ones, and return its mask."""
    own = (sample.obs["label"] == kind).to_numpy() & (rng(0).random(sample.n_obs) < 0.5)
    sample.obs["batch"] = np.where(own, "sorted", rng(1).choice(["a", "b"], sample.n_obs))
    return own


@pytest.mark.parametrize("kind", ["B", "CD16 Mono", "CD4 Naive T", "NK"])
def test_a_sorted_sample_stays_with_its_type(sample, plain, kind):
    labels = sample.obs["label"]
    own = sort_out(sample, kind)
    corrected = overgfm(sample, batch_key="batch")
    assert keeps_its_type(corrected, labels, own) > keeps_its_type(plain, labels, own) - 0.1


def test_a_sorted_sample_with_an_effect_of_its_own_is_named(kang):
    """The mixed samples share their types with each other, so they are not named.

    The sorted one has 178 cells. With 50, chance decides whether its few clusters look like distinct types.
    """
    adata = kang[(kang.obs["batch"] == "CTRL") | (kang.obs["label"] == "CD4 Memory T")].copy()
    mixed_samples = rng(1).choice(["a", "b"], adata.n_obs)
    adata.obs["batch"] = np.where(adata.obs["batch"] == "STIM", "sorted", mixed_samples)
    with pytest.warns(og.OverGFMWarning, match=r"told from biology in 'batch\[sorted\]'\."):
        og.tl.overgfm(adata, batch_key="batch")
    assert og.get.batches(adata)["ambiguous"].tolist() == [False, False, True]


@pytest.mark.filterwarnings("ignore:.*are zero throughout")
@pytest.mark.parametrize("kinds", ["CD19|CD14", "CD19|NK"])
def test_sorted_samples_of_unlike_types_stay_apart_and_are_named(shared, kinds):
    adata = real.raw_counts("zheng")
    adata = adata[adata.obs["label"].str.contains(kinds).to_numpy(bool)].copy()
    with pytest.warns(og.OverGFMWarning, match="cannot be told from biology"):
        og.tl.overgfm(adata, batch_key="label")
    assert og.get.batches(adata)["ambiguous"].all()
    assert yardstick.hits(adata.obsm["X_overgfm"], adata.obs["label"]).mean() > 0.92


def test_other_batches_are_not_drawn_to_a_sorted_subtype(sample, plain):
    labels = sample.obs["label"]
    is_sorted = sort_out(sample, "CD4 Memory T")
    corrected = overgfm(sample, batch_key="batch")
    assert keeps_its_type(corrected, labels, is_sorted) > keeps_its_type(plain, labels, is_sorted) - 0.05


@pytest.mark.parametrize(("kind", "seed"), [("beta", 0), ("ductal", 1)])
def test_a_sorted_sample_from_another_protocol_joins_its_type(shared, kind, seed):
    adata = real.raw_counts("pancreas")
    adata = adata[(adata.obs["study"] == "Baron") | (adata.obs["label"] == kind)].copy()
    own = (adata.obs["study"] != "Baron").to_numpy()
    before, after = (overgfm(adata, batch_key=key, random_state=seed) for key in (None, "study"))
    assert keeps_its_type(after, adata.obs["label"], own) > 0.95
    assert company(after, own) > company(before, own) + 0.15


def test_a_sorted_sample_with_a_strong_response_joins_its_type(kang):
    adata = kang[(kang.obs["batch"] == "CTRL") | (kang.obs["label"] == "CD14 Mono")].copy()
    own, embedding = (adata.obs["batch"] == "STIM").to_numpy(), overgfm(adata, batch_key="batch")
    assert keeps_its_type(embedding, adata.obs["label"], own) > 0.85
    assert company(embedding, own) > 0.25


@pytest.mark.parametrize("first", ["T|NK", "^B"])
def test_batches_that_share_no_type_stay_apart(sample, plain, first):
    labels = sample.obs["label"]
    sample.obs["batch"] = labels.str.contains(first).to_numpy(bool)
    corrected = overgfm(sample, batch_key="batch")
    assert yardstick.hits(corrected, labels).mean() > yardstick.hits(plain, labels).mean() - 0.03


def test_batches_that_share_only_related_types_lose_little_on_average(sample, plain):
    """NK cells pair with CD8 T cells, and CD16 with CD14 monocytes. The seed sets how far they blend."""
    labels = sample.obs["label"]
    sample.obs["batch"] = labels.str.contains("^B|NK|CD16").to_numpy(bool)
    accuracies = []
    for seed in range(6):
        corrected = overgfm(sample, batch_key="batch", random_state=seed)
        accuracies.append(yardstick.hits(corrected, labels).mean())
    assert np.mean(accuracies) > yardstick.hits(plain, labels).mean() - 0.03


@pytest.mark.parametrize(("kind", "least"), [("CD8+ Cytotoxic T", 0.7), ("CD4+ T Helper2", 0.45)])
def test_a_sorted_sample_of_a_type_that_no_other_batch_has_stays_apart(shared, kind, least):
    adata = real.raw_counts("zheng", 3500)
    own = adata.obs["batch"] = (adata.obs["label"] == kind).to_numpy()
    assert yardstick.hits(overgfm(adata, batch_key="batch"), adata.obs["label"])[own].mean() > least


def test_a_type_of_one_batch_does_not_blend_with_its_neighbours(kang):
    adata = kang[(kang.obs["batch"] == "STIM") | (kang.obs["label"] != "NK")].copy()
    own = (adata.obs["label"] == "NK").to_numpy()
    before, after = (company(overgfm(adata, batch_key=key), own) for key in (None, "batch"))
    assert after < before + 0.1


def test_fifty_small_batches_do_no_harm(sample, plain):
    labels, sample.obs["batch"] = sample.obs["label"], rng(0).integers(50, size=sample.n_obs)
    corrected = overgfm(sample, batch_key="batch")
    assert yardstick.hits(corrected, labels).mean() > yardstick.hits(plain, labels).mean() - 0.02


def test_a_query_of_one_type_lands_as_in_company(sample):
    sample.obs["batch"] = rng(0).choice(list("abc"), sample.n_obs)
    reference, query = sample[::2].copy(), sample[1::2].copy()
    query.obs["batch"] = "new"
    og.tl.overgfm(reference, batch_key="batch")
    og.tl.project(query, reference)
    known = reference.obsm["X_overgfm"], reference.obs["label"]
    for kind in ("CD16 Mono", "CD4 Memory T", "NK"):
        own = query[query.obs["label"] == kind].copy()
        placed = own.obsm["X_overgfm"], og.tl.project(own, reference, copy=True).obsm["X_overgfm"]
        mixed, alone = (transfer(*known, embedding, own.obs["label"]) for embedding in placed)
        assert abs(alone - mixed) < 0.1


@pytest.mark.parametrize(("name", "whiten", "least"), [("pancreas", False, 0.97), ("kang", True, 0.85)])
def test_labels_cross_studies_onto_a_reference_without_batches(shared, name, whiten, least):
    reference, query = queries.studies(name)
    og.tl.overgfm(reference, whiten=whiten)
    og.tl.project(query, reference, batch_key="batch", obs="label")
    assert (query.obs["overgfm_label"].astype(str) == query.obs["label"].astype(str)).mean() > least


@pytest.mark.parametrize(("name", "kind", "key"), [("kang", "B", "batch"), ("pancreas", "ductal", None)])
def test_novelty_finds_a_type_that_the_reference_lacks(shared, name, kind, key):
    assert queries.novelty_scores(name, kind, key)[0] > 0.9


@pytest.fixture(scope="module")
def cite(shared):
    return real.raw_counts("pbmc10k", 1200)


@pytest.mark.parametrize(
    ("modality", "absent", "message"),
    [
        ("adt", slice(1), "1 features"),
        ("rna", slice(None, None, 3), "features of"),
        ("adt", slice(None), "all zeros"),
    ],
)
def test_what_a_batch_never_measured_is_missing(cite, modality, absent, message):
    parts, lane = {key: part.copy() for key, part in cite.mod.items()}, np.arange(cite.n_obs) % 2
    parts[modality].X = parts[modality].X.toarray()
    parts[modality].X[lane == 1, absent] = 0
    joined = mudata.MuData(parts)
    joined.obs["lane"] = lane
    with pytest.warns(og.OverGFMWarning, match=message):
        og.tl.overgfm(joined, batch_key="lane")
    assert (lane[yardstick.neighbours(joined.obsm["X_overgfm"])] == lane[:, None]).mean() < 0.62


def test_cells_that_lack_a_modality_lie_among_complete_ones(cite):
    turn, labels = np.arange(cite.n_obs) % 6, cite.obs["label"]
    embedding = with_absent_modalities(cite, {"rna": turn == 0, "adt": turn == 1})
    assert yardstick.mixing(embedding, labels, turn < 2) > 0.7
    whole, some = (yardstick.hits(own, labels)[turn >= 2].mean() for own in (overgfm(cite), embedding))
    assert some > whole - 0.015
