"""Samples within studies, pooled donors, time courses, and what the user is told of them."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import overgfm_sc as og
from benchmarks import real, yardstick
from benchmarks.quality import trajectory
from benchmarks.quality.designs import with_days, with_samples
from benchmarks.quality.methods import overgfm
from overgfm_sc.cli import main
from overgfm_sc.core.batches import integrate, shifts, states
from overgfm_sc.core.batches.groupings import groupings
from tests import alignment_twin
from tests.tl.test_batches import mixed, study

rng = np.random.default_rng


@pytest.fixture
def nested():
    """Two studies of six samples each."""
    return with_samples(study(900), 12)


def mean_departure(coefficients, adata, study):
    samples = adata.obs["sample"][adata.obs["study"] == study]
    return coefficients[[f"sample[{name}]" for name in samples]].mean(axis=1)


def spy_on_alignment(monkeypatch):
    seen = []
    monkeypatch.setattr(
        integrate, "learn_shifts", lambda *given: seen.extend(given) or shifts.learn_shifts(*given)
    )
    return seen


@pytest.mark.parametrize("lacking", [None, 3])
def test_the_dense_twin_moves_the_cells_alike(monkeypatch, lacking):
    seen = spy_on_alignment(monkeypatch)
    og.tl.overgfm(study(900, lacking=lacking), 8, batch_key="batch")
    factors, (batch,), absorbed, metric, seed = seen
    alignment, raw = shifts.learn_shifts(*seen), factors + absorbed.factors[batch]
    scale, (groups,) = np.linalg.norm(alignment.metric), groupings([batch], absorbed, is_query=False)
    x = alignment.positions(raw).astype(float) / scale
    first = states.blank_states(raw, metric, seed=seed).directions
    twin = alignment_twin.align(x, batch, first.astype(float), [own.outside for own in groups])
    found = alignment.positions(alignment.apply(factors, [batch])) / scale
    assert np.linalg.norm(found - twin) < 0.1 * np.linalg.norm(x - twin)


def test_samples_are_grouped_by_their_study_unasked(monkeypatch):
    seen, adata = spy_on_alignment(monkeypatch), with_samples(study(1500, 3), 15)
    og.tl.overgfm(adata, 8, batch_key="sample")
    coarser = groupings(seen[1], seen[2], is_query=False)[:-1]
    studies = [
        sorted(sorted(set(adata.obs["study"].iloc[own.cells])) for own in groups) for groups in coarser
    ]
    assert [["0"], ["1"], ["2"]] in studies


@pytest.mark.parametrize("name", ["pancreas", "kang"])
def test_sixty_samples_mix_as_their_studies_do(shared, name):
    adata = with_samples(real.raw_counts(name, 2400), 60)
    labels, mixing = adata.obs["label"], []
    for key in ("batch", ["study", "sample"], "sample"):
        embedding = overgfm(adata, batch_key=key)
        mixing.append(yardstick.mixing(embedding, labels, adata.obs["study"]))
        assert yardstick.hits(embedding, labels).mean() > 0.89
    assert mixing[0] > 0.75
    assert mixing[1] > mixing[0] - 0.1
    assert mixing[2] > mixing[0] - 0.2


def test_donors_pooled_in_libraries():
    adata = study(1200, 6)
    donor = adata.obs["batch"].astype(int)
    adata.obs["library"] = donor // 3 * 2 + rng(9).integers(2, size=adata.n_obs)
    og.tl.overgfm(adata, 8, batch_key=["library", "batch"])
    assert min(mixed(adata), mixed(adata, "library")) > 0.9
    assert yardstick.hits(adata.obsm["X_overgfm"], adata.obs["label"]).mean() > 0.99


@pytest.mark.parametrize("key", [["study", "sample"], ["sample", "study"]])
def test_a_study_gets_the_mean_effect_over_its_cells(nested, key):
    alone = og.get.coefficients(og.tl.overgfm(nested, 8, batch_key="study", copy=True), shrink=False)
    found = og.get.coefficients(og.tl.overgfm(nested, 8, batch_key=key, copy=True), shrink=False)
    np.testing.assert_allclose(mean_departure(found, nested, "0"), 0, atol=1e-5)
    contrast, expected = (own["study[1]"] - own["study[0]"] for own in (found, alone))
    assert np.linalg.norm(contrast - expected) < 0.25 * np.linalg.norm(expected)


@pytest.mark.parametrize("new", ["study", "samples"])
def test_a_query_with_nested_columns(new):
    adata = with_samples(study(1800, 3), 12)
    is_new = (
        adata.obs["study"] == "2" if new == "study" else adata.obs["sample"].str.endswith("_0")
    ).to_numpy()
    reference, query = adata[~is_new].copy(), adata[is_new].copy()
    og.tl.overgfm(reference, 8, batch_key=["study", "sample"])
    og.tl.project(query, reference, obs="label")
    assert (query.obs["overgfm_label"].astype(str) == query.obs["label"]).mean() > 0.98
    both = ad.concat([reference, query], label="role")
    assert mixed(both, "role") > 0.7


def test_nested_columns_in_the_command_and_from_its_file(nested, tmp_path):
    nested.write_h5ad(source := tmp_path / "in.h5ad")
    options = "--batch-key", "study", "--batch-key", "sample"
    assert main(["fit", str(source), "-o", str(tmp_path / "out.h5ad"), *options]) == 0
    fitted = ad.read_h5ad(tmp_path / "out.h5ad")
    assert mixed(fitted, "study") > 0.8
    np.testing.assert_allclose(
        mean_departure(og.get.coefficients(fitted, shrink=False), fitted, "1"), 0, atol=1e-5
    )
    assert len(og.get.batches(fitted)) == 14


@pytest.mark.parametrize("seed", range(4))
def test_made_up_batches_mix_and_do_not_move(seed):
    adata = study(600, 1, seed=seed)
    adata.obs["batch"] = rng(seed + 9).integers(2, size=adata.n_obs)
    og.tl.overgfm(adata, 8, batch_key="batch", random_state=seed)
    found = og.get.batches(adata)
    assert found["shift"].max() < 0.1
    assert found["mixing"].min() > 0.88


@pytest.mark.parametrize("n_days", [3, 8])
def test_days_keep_their_order(n_days):
    """The cells are deep. Among shallow ones, noise moves the order by 0.01, and opens gaps between days."""
    adata = with_days(trajectory.simulate(2000, 1000, 6000), n_days)
    time = adata.obs["time"].to_numpy()
    before, after = (trajectory.curve_scores(overgfm(adata, batch_key=key), time) for key in (None, "day"))
    assert after[0] == 1
    assert after[1] > before[1] - 0.01
    assert after[2] < 1.3 * before[2]


def test_the_table_of_batches():
    adata = study()
    with pytest.raises(og.InputError, match="no batches"):
        og.get.batches(og.tl.overgfm(adata, 8, copy=True))
    og.tl.overgfm(adata, 8, batch_key="batch")
    found = og.get.batches(adata)
    assert found["cells"].to_dict() == {
        f"batch[{k}]": n for k, n in adata.obs["batch"].value_counts().items()
    }
    assert found["mixing"].mean() == pytest.approx(mixed(adata), abs=0.02)
    assert (found["mixing_before"] < found["mixing"] - 0.3).all()
    assert found["shift"].between(0.05, 1).all()
    assert not found["ambiguous"].any()
    assert list(og.get.batches(adata[adata.obs["batch"] == "1"]).index) == ["batch[1]"]
    del adata.obs["batch"]
    with pytest.raises(og.InputError, match="no longer holds the batches"):
        og.get.batches(adata)


@pytest.mark.filterwarnings("ignore:.*are zero throughout", "ignore:A batch effect cannot be told")
@pytest.mark.parametrize(("renamed", "apart"), [(["1"], "1 of the 4"), (["1", "3"], "2 of the 4")])
def test_batches_that_share_no_feature_are_told_of(renamed, apart):
    adata = study(600, 4)
    is_renamed = adata.obs["batch"].isin(renamed).to_numpy()
    other = adata[is_renamed].copy()
    other.var_names = [name if k < 3 else f"ENSG{k:011d}" for k, name in enumerate(other.var_names)]
    joined = ad.concat([adata[~is_renamed], other], join="outer", fill_value=0)
    with pytest.warns(og.OverGFMWarning, match=f"{apart} batches in 'batch' have next to no feature"):
        og.tl.overgfm(joined, 4, batch_key="batch")


def test_too_many_batches_are_refused(monkeypatch):
    cells = np.arange(30_000)
    adata = ad.AnnData(
        rng(0).poisson(5, (len(cells), 3)), pd.DataFrame({"well": cells // 2}, cells.astype(str))
    )
    with pytest.raises(og.InputError, match="15,000 batches, and the most is 10,000"):
        og.tl.overgfm(adata, 2, batch_key="well")
    monkeypatch.setattr("overgfm_sc._adapter.inputs.prepare.available_bytes", lambda: 1000)
    with pytest.raises(og.InputError, match="effects of 2 batches"):
        og.tl.overgfm(study(100), 2, batch_key="batch")
