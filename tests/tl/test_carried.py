"""`tl.project` with `obs` and `batch_key`, and features that a batch lacks."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import overgfm_sc as og
from benchmarks.yardstick import mixing
from tests.tl.test_batches import study


@pytest.fixture(scope="module")
def studies():
    adata = study(900, 2)
    reference, query = (adata[adata.obs["batch"] == batch].copy() for batch in "01")
    reference.obs["level"] = reference.obs["label"].astype(float)
    return og.tl.overgfm(reference, 8, copy=True), query


def test_labels_and_numbers_are_carried_and_own_columns_kept(studies, tmp_path):
    reference, query = (own.copy() for own in studies)
    truth, query.obs["label"] = query.obs["label"].astype(str), "mine"
    reference.obs.loc[reference.obs_names[:50], ["label", "level"]] = np.nan
    og.tl.project(query, reference, batch_key="batch", obs=["label", "level"])
    query.write_h5ad(tmp_path / "placed.h5ad")
    obs = ad.read_h5ad(tmp_path / "placed.h5ad").obs
    assert (obs["label"] == "mine").all()
    assert (obs["overgfm_label"].astype(str) == truth).mean() > 0.98
    assert np.abs(obs["overgfm_level"] - truth.astype(float)).mean() < 0.05
    for name in ("label_confidence", "level_confidence", "novelty"):
        assert obs[f"overgfm_{name}"].between(0, 1).all()


def test_labels_that_the_cells_cannot_tell_get_a_low_confidence(studies):
    reference, query = (own.copy() for own in studies)
    reference.obs["coin"] = pd.Categorical(np.random.default_rng(0).integers(4, size=reference.n_obs))
    og.tl.project(query, reference, obs="coin")
    assert query.obs["overgfm_coin_confidence"].max() < 0.9


def test_batch_key_corrects_a_query_on_a_reference_without_batches():
    """How much of a batch's effect lies within the reference's factors varies from draw to draw."""
    scores = np.zeros((4, 2))
    for seed, own in enumerate(scores):
        adata = study(900, 2, seed=seed)
        reference, query = (adata[adata.obs["batch"] == batch].copy() for batch in "01")
        og.tl.overgfm(reference, 8)
        obs = pd.concat([reference.obs, query.obs])
        for k, key in enumerate((None, "batch")):
            placed = og.tl.project(query, reference, batch_key=key, copy=True).obsm["X_overgfm"]
            own[k] = mixing(np.vstack([reference.obsm["X_overgfm"], placed]), obs["label"], obs["batch"])
    assert scores[:, 1].mean() > scores[:, 0].mean() + 0.15
    assert scores[:, 1].min() > 0.85


def test_batch_key_stands_in_for_the_references_column(adata, adjusted, assert_same):
    adata.obs["batch"] = adata.obs["batch"].map({"a": "c", "b": "d"})
    expected = og.tl.project(adata, adjusted, copy=True)
    adata.obs = adata.obs.rename(columns={"batch": "sample"})
    assert_same(og.tl.project(adata, adjusted, batch_key="sample", copy=True), expected)


@pytest.mark.parametrize(
    ("options", "n_kept", "message"),
    [
        ({"obs": "kind"}, None, "`obs` names 'kind'.*'label'"),
        ({"obs": 3}, None, "names of the reference's obs"),
        ({"obs": "novelty"}, None, "would replace another"),
        ({"batch_key": "donor"}, None, "'donor', which is not a column"),
        ({"obs": "label"}, 1, "do not drop them"),
        ({"batch_key": "batch"}, 1, "with its cells"),
    ],
)
def test_bad_options_change_nothing(studies, fingerprint, options, n_kept, message):
    (reference, query), before = studies, fingerprint(studies[1])
    with pytest.raises(og.InputError, match=message):
        og.tl.project(query, reference[:n_kept], **options)
    assert fingerprint(query) == before


def test_absent_genes_are_named_and_still_have_their_level(simulate):
    whole, adata = (simulate(400) for _ in range(2))
    adata.X = adata.X.toarray()
    adata.X[adata.obs["batch"] == "b", :10] = 0
    with pytest.warns(og.OverGFMWarning, match="10 features of adata .'gene0'"):
        og.tl.overgfm(adata, 3, batch_key="batch")
    og.tl.overgfm(whole, 3, batch_key="batch")
    ratios = og.get.denoised(adata).mean() / og.get.denoised(whole).mean()
    assert 0.8 < ratios[:10].median() / ratios[10:].median() < 1.25
    with pytest.warns(og.OverGFMWarning, match="10 features"):
        placed = og.tl.project(adata, adata, copy=True).obsm["X_overgfm"]
    assert np.linalg.norm(placed - adata.obsm["X_overgfm"]) < 0.1 * np.linalg.norm(placed)


def test_a_querys_genes_that_are_all_zeros_are_missing_without_batches_too(simulate, fitted, assert_same):
    query = simulate(300, seed=1)
    with pytest.warns(og.OverGFMWarning, match="lacks 20"):
        expected = og.tl.project(query[:, 20:], fitted, copy=True).obsm["X_overgfm"]
    query.X = query.X.toarray() * (np.arange(query.n_vars) >= 20)
    with pytest.warns(og.OverGFMWarning, match="20 features of adata"):
        og.tl.project(query, fitted)
    assert_same(query.obsm["X_overgfm"], expected, 2e-2)


@pytest.mark.parametrize("key", [None, "rna:batch"])
def test_a_querys_modality_that_is_all_zeros_is_missing(mudata, modalities, key, assert_same):
    reference = og.tl.overgfm(mudata.MuData(modalities), 3, batch_key=key, copy=True)
    expected = og.tl.project(modalities["rna"], reference, copy=True)
    modalities["atac"].X = np.zeros(modalities["atac"].shape, np.float32)
    query = mudata.MuData(modalities)
    with pytest.warns(og.OverGFMWarning, match="atac.* is all zeros"):
        og.tl.project(query, reference)
    assert_same(query.obsm["X_overgfm"], expected.obsm["X_overgfm"])


def test_a_cell_without_counts_has_no_confidence_and_a_constant_is_sure(studies):
    reference, query = (own.copy() for own in studies)
    query.X[0], reference.obs["dose"] = 0, 0.1
    og.tl.project(query, reference, obs=["label", "dose"])
    assert query.obs["overgfm_label_confidence"].iloc[0] == 0
    assert (query.obs[["overgfm_dose", "overgfm_dose_confidence"]].iloc[1:] == [0.1, 1]).all(axis=None)


def test_another_prefix_never_reaches_the_querys_own_column(studies, fingerprint):
    reference, query = (own.copy() for own in studies)
    for _ in range(2):  # its own results it may replace
        og.tl.project(query, reference, obs="label", key_added="cell")
    query.obs["true_label"] = "mine"
    before = fingerprint(query)
    with pytest.raises(og.InputError, match="own column 'true_label'"):
        og.tl.project(query, reference, obs="label", key_added="true")
    assert fingerprint(query) == before


def test_batches_with_the_references_numbers_are_mentioned(adata):
    adata.obs["batch"] = adata.obs["batch"].map({"a": 0, "b": 1})
    og.tl.overgfm(adata, 3, batch_key="batch")
    with pytest.warns(og.OverGFMWarning, match="batches '0', '1' have the numbers"):
        og.tl.project(adata, adata, batch_key="batch", copy=True)


def test_a_cell_or_two_have_no_novelty(studies):
    reference, query = studies
    assert og.tl.project(query[:2], reference, copy=True).obs["overgfm_novelty"].isna().all()
