"""With no flags the call chooses its own genes, and still answers for all of them."""

import anndata as ad
import numpy as np
import pytest
from scipy import sparse

import overgfm_sc as og
from benchmarks.yardstick import hits
from overgfm_sc.core.method import features

N_CELLS, N_GENES, N_CHOSEN = 900, 1200, 200
GENES = np.arange(N_GENES)
MARKERS, RARE_MARKERS, OF_BATCH = GENES < 120, (GENES >= 120) & (GENES < 132), GENES >= 900
KIND, BATCH = np.where(np.arange(N_CELLS) < 14, 3, np.arange(N_CELLS) % 3), np.arange(N_CELLS) % 2


def rates(batch_effect=0.0):
    rng = np.random.default_rng(0)
    logs = np.tile(np.where(RARE_MARKERS, -2.5, rng.normal(-1, 1, N_GENES)), (4, 1))
    logs += 1.2 * (MARKERS & (np.arange(4)[:, None] % 3 == GENES % 3))
    logs[3] += 4 * RARE_MARKERS
    return np.exp(logs[KIND] + batch_effect * np.outer(BATCH, OF_BATCH * rng.choice([-1, 1], N_GENES)))


def counts(batch_effect=0.0):
    adata = ad.AnnData(
        sparse.csr_matrix(np.random.default_rng(1).poisson(rates(batch_effect)), dtype=np.float32)
    )
    adata.obs["batch"] = BATCH
    return adata


@pytest.fixture(scope="module", autouse=True)
def _few_chosen():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(features, "CHOSEN_GENES", N_CHOSEN)
        yield


@pytest.fixture(scope="module")
def chosen():
    return og.tl.overgfm(counts(), 10, copy=True)


def test_the_markers_are_chosen_and_recorded(chosen):
    selected = chosen.var["overgfm_selected"].to_numpy()
    assert selected.sum() == N_CHOSEN
    assert selected[MARKERS].mean() > 0.9
    assert selected[RARE_MARKERS].all()
    np.testing.assert_array_equal(chosen.var["overgfm_counts_weight"] > 0, selected)
    assert "highly_variable" not in chosen.var


def test_a_type_of_fourteen_cells_survives(chosen):
    assert hits(chosen.obsm["X_overgfm"], KIND)[KIND == 3].mean() > 0.9


def test_every_gene_has_loadings_and_an_expected_count(chosen):
    assert chosen.varm["overgfm_lognorm"].any(axis=1).all()
    left_out, truth = ~chosen.var["overgfm_selected"].to_numpy(), rates()
    truth *= np.median(truth.sum(axis=1)) / truth.sum(axis=1, keepdims=True)
    errors = np.abs(np.log(og.get.denoised(chosen).to_numpy() / truth))
    assert np.median(errors[:, left_out]) < 0.12
    shares = og.get.denoised(chosen, view="binary").mean() - chosen.X.getnnz(axis=0) / N_CELLS
    assert np.abs(shares[left_out]).max() < 0.03


def test_a_marker_that_is_left_out_is_still_predicted(monkeypatch):
    monkeypatch.setattr(features, "CHOSEN_GENES", 60)
    adata, truth = og.tl.overgfm(counts(), 10, copy=True), rates()
    left_out = np.flatnonzero(MARKERS & ~adata.var["overgfm_selected"])
    expected = og.get.denoised(adata, left_out).to_numpy()
    assert (
        np.median([np.corrcoef(a, b)[0, 1] for a, b in zip(expected.T, truth[:, left_out].T, strict=True)])
        > 0.9
    )


def test_flags_and_no_mask_mean_what_they_say():
    adata = counts()
    og.tl.overgfm(adata, 3, mask_var=None)
    assert (adata.var["overgfm_counts_weight"] > 0).all()
    adata.var["highly_variable"] = flags = GENES % 2 == 0
    og.tl.overgfm(adata, 3)
    np.testing.assert_array_equal(adata.var["overgfm_selected"], flags)
    np.testing.assert_array_equal(adata.varm["overgfm_lognorm"].any(axis=1), flags)


def test_genes_are_chosen_within_batches():
    blind, told = (og.tl.overgfm(counts(1.0), 5, batch_key=key, copy=True).var for key in (None, "batch"))
    assert blind["overgfm_selected"][OF_BATCH].sum() > 100
    assert told["overgfm_selected"][OF_BATCH].sum() < 45
    assert told["overgfm_selected"][MARKERS].mean() > 0.9


@pytest.mark.parametrize("container", ["file", "dask"])
def test_files_and_dask_choose_the_same(chosen, container, tmp_path, assert_same):
    adata = counts()
    if container == "file":
        adata.write_h5ad(tmp_path / "cells.h5ad")
        adata = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    else:
        adata.X = pytest.importorskip("dask.array").from_array(adata.X.toarray(), (250, -1))
    og.tl.overgfm(adata, 10)
    np.testing.assert_array_equal(adata.var["overgfm_selected"], chosen.var["overgfm_selected"])
    assert_same(adata, chosen)
