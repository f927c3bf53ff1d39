import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import overgfm_sc as og
from benchmarks import real
from benchmarks.quality.methods import pca
from benchmarks.quality.scores import label_scores
from tests.promises.snapshots import DATA, read_fit

LAYER = "overgfm_corrected"
#: Genes that the batch changes in all cells and in type 0 alone, the lone type's markers, and treated genes.
COMMON, IN_ONE_TYPE, MARKERS, TREATED = np.s_[:40], np.s_[40:60], np.s_[60:80], np.s_[80:100]


@pytest.fixture(scope="module")
def _study():
    """Three shared types, a fourth in batch b alone, and a treatment that is commoner in b."""
    rng, n = np.random.default_rng(0), 1800
    is_b, types = np.arange(n) % 2 == 1, rng.integers(3, size=n)
    types[1:120:2], is_treated = 3, rng.random(n) < np.where(is_b, 0.75, 0.25)
    logs = rng.normal(0, 1, (4, 400)) * (np.arange(400) >= 100)
    logs[3, MARKERS] = 2
    logs = logs[types] + 0.5
    logs[:, COMMON] += np.outer(is_b, np.tile([0.8, -0.8], 20))
    logs[:, IN_ONE_TYPE] += 0.8 * (is_b & (types == 0))[:, None]
    logs[:, TREATED] += 0.7 * is_treated[:, None]
    obs = pd.DataFrame({"batch": np.where(is_b, "b", "a"), "type": types, "treated": is_treated}).rename(str)
    counts = sparse.csr_matrix(rng.poisson(np.exp(logs) * rng.lognormal(0, 0.2, (n, 1))), dtype=np.float32)
    return og.tl.overgfm(ad.AnnData(counts, obs), 10, batch_key="batch", covariates="treated", copy=True)


@pytest.fixture
def study(_study):
    return _study.copy()


def corrected(data, *args, **options):
    return og.tl.correct(data, *args, copy=True, **options).layers[LAYER]


def log_ratio(counts, first, second, genes):
    """The mean over these genes of its size."""
    means = [counts[own.to_numpy()].sum(axis=0).A1 for own in (first, second)]
    return np.abs(np.log(means[0] / means[0].sum() / means[1] * means[1].sum()))[genes].mean()


def test_effects_go_and_biology_stays(study):
    assert og.tl.correct(study) is None
    after, obs = study.layers[LAYER], study.obs
    assert sparse.issparse(after)
    assert np.array_equal(after.data, np.maximum(np.round(after.data), 1))
    is_b, shared = obs["batch"] == "b", obs["type"] < 3
    for cells, genes in ((shared, COMMON), (obs["type"] == 0, IN_ONE_TYPE)):
        assert log_ratio(study.X, cells & is_b, cells & ~is_b, genes) > 0.6
        assert log_ratio(after, cells & is_b, cells & ~is_b, genes) < 0.3
    for cells, genes in ((~shared, MARKERS), (obs["treated"], TREATED)):
        assert log_ratio(after, cells, ~cells, genes) == pytest.approx(
            log_ratio(study.X, cells, ~cells, genes), abs=0.06
        )


def test_a_batch_column_can_keep_its_effect(study):
    og.tl.overgfm(study, 10, batch_key=["batch", "treated"])
    is_treated = study.obs["treated"]
    kept, removed = (
        log_ratio(corrected(study, keep_effects=own), is_treated, ~is_treated, TREATED)
        for own in ("treated", None)
    )
    assert kept > 0.55
    assert removed < 0.15


@pytest.mark.parametrize("n_batches", [2, 30])
def test_made_up_batches_move_next_to_nothing(study, n_batches):
    study.obs["made up"] = np.random.default_rng(1).integers(n_batches, size=study.n_obs)
    og.tl.overgfm(study, 10, batch_key="made up")
    assert abs(corrected(study) - study.X).sum() < 0.02 * study.X.sum()


def test_the_seed_alone_decides_in_any_container(study, tmp_path):
    expected = corrected(study, n_jobs=1)
    assert (corrected(study, rng=1) != expected).nnz > 1000
    study.write_h5ad(tmp_path / "a.h5ad")
    lazy, backed = study.copy(), ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    lazy.X = pytest.importorskip("dask.array").from_array(study.X.toarray(), (700, -1))
    for data in (study, backed, lazy):
        og.tl.correct(data, n_jobs=2)
        # Sums in another order differ by rounding, which can change the draws of a few cells.
        assert np.mean((data.layers[LAYER] != expected).getnnz(axis=1) > 0) < 0.03
    backed.file.close()


def test_a_choice_of_genes(study):
    og.tl.correct(study, ["5", "1", "300"])
    assert list(study.var_names[study.var[LAYER]]) == ["1", "5", "300"]
    assert np.array_equal(study.layers[LAYER].getnnz(axis=0) > 0, study.var[LAYER])
    is_b = (study.obs["batch"] == "b").to_numpy()
    assert study.layers[LAYER][is_b, 5].sum() == pytest.approx(study.layers[LAYER][~is_b, 5].sum(), rel=0.25)


def test_counts_in_a_layer_with_fractions_and_an_empty_cell(study):
    counts = study.X.multiply(0.7 * (np.arange(study.n_obs) > 0)[:, None]).tocsr()
    counts.data *= np.random.default_rng(0).uniform(1, 1 / 0.7, counts.nnz)
    counts.eliminate_zeros()
    study.layers["counts"], study.X = counts, study.X.log1p()
    with pytest.warns(og.OverGFMWarning, match="whole|fraction"):
        after = corrected(study)
    assert after[0].nnz == 0
    assert np.array_equal(after.data, np.round(after.data))
    assert after.sum() == pytest.approx(counts.sum(), rel=0.03)


def test_modalities_with_their_own_cells_in_their_own_order(study, mudata):
    second = study[::-1][:1500, :200].copy()
    parts = {"first": ad.AnnData(study.X[:, 200:], study.obs), "second": ad.AnnData(second.X, second.obs[[]])}
    parts["second"].var_names = "s" + parts["second"].var_names
    mdata = mudata.MuData(parts)
    og.tl.overgfm(mdata, 10, batch_key="first:batch")
    og.tl.correct(mdata)
    after, obs = mdata["second"].layers[LAYER], second.obs
    assert np.corrcoef(after.sum(axis=1).A1, second.X.sum(axis=1).A1)[0, 1] > 0.9
    assert log_ratio(after, obs["batch"] == "b", obs["batch"] == "a", COMMON) < 0.2
    assert mdata["first"].layers[LAYER].shape == (1800, 200)


@pytest.mark.parametrize("n_cells", [1, 9, 30])
def test_a_subset_of_few_cells(study, n_cells):
    assert corrected(study[:n_cells]).sum() == pytest.approx(study.X[:n_cells].sum(), rel=0.1)


def test_a_gene_that_one_batch_did_not_measure_is_left_alone(study):
    study.X = sparse.csr_matrix(
        study.X.toarray() * ~np.outer(study.obs["batch"] == "b", np.arange(400) >= 380)
    )
    with pytest.warns(og.OverGFMWarning):
        og.tl.overgfm(study, 10, batch_key="batch")
    assert (corrected(study)[:, 380:] != study.X[:, 380:]).nnz == 0


def test_fits_of_earlier_releases():
    fits = [read_fit(path) for path in sorted(DATA.glob("format_v*.h5ad"))]
    fits = [own for own in fits if "batch_key" in own.uns["overgfm"]["params"]]
    assert {own.uns["overgfm"]["format_version"] for own in fits} == {1, 2, 3}
    for stored in fits:
        og.tl.correct(stored)
        assert stored.layers[LAYER].sum() == pytest.approx(stored[:, stored.var[LAYER]].X.sum(), rel=0.1)


@pytest.mark.usefixtures("shared")
def test_real_conditions_mix():
    adata = og.tl.overgfm(real.raw_counts("kang2"), batch_key="batch", copy=True)
    before, after = (
        label_scores(pca(ad.AnnData(x), "pca_scaled"), adata.obs, mixing=True)
        for x in (adata.X, corrected(adata))
    )
    assert after["mixing"] > 0.85 > before["mixing"]
    assert after["knn"] > before["knn"] - 0.025


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep_effects": "batch"}, "nothing to correct"),
        ({"keep_effects": "kind"}, "no effect for"),
        ({"features": ["CD4"]}, "not among the features"),
        ({"features": []}, "names none"),
        ({"layer": "none"}, "no layer"),
        ({"key": "plain"}, "with `batch_key`"),
    ],
)
def test_errors_leave_the_object_alone(adjusted, options, message, fingerprint):
    og.tl.overgfm(adjusted, 2, key_added="plain")
    before = fingerprint(adjusted)
    with pytest.raises(og.InputError, match=message):
        og.tl.correct(adjusted, **options)
    assert fingerprint(adjusted) == before
