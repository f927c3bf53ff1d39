"""Learning from samples, memory, and a real Dask cluster on loopback."""

import os
import signal
import tracemalloc
from contextlib import nullcontext

import anndata as ad
import dask.array as da
import mudata
import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import sparse

import overgfm_sc as og
from benchmarks.atlas import RARE, atlas
from benchmarks.yardstick import hits
from overgfm_sc.core.data.problem import Problem
from overgfm_sc.core.execution import cluster
from overgfm_sc.core.linear.pca import Components

#: The relative distance from the embedding in memory, as the manual states it.
TOLERANCE = 1e-3


def distance(found, expected):
    return np.linalg.norm(found.obsm["X_overgfm"] - expected.obsm["X_overgfm"]) / np.linalg.norm(
        expected.obsm["X_overgfm"]
    )


def learn_from(monkeypatch, n_cells, n_in_em):
    monkeypatch.setattr("overgfm_sc.core.execution.sample.LEARNING_CELLS", (n_cells, n_cells))
    monkeypatch.setattr("overgfm_sc.core.method.variational_em.EM_CELLS", n_in_em)
    monkeypatch.setattr("overgfm_sc.core.method.batch_screen.SCREEN_CELLS", n_in_em)
    monkeypatch.setattr("overgfm_sc.core.method.weighted_pca.FEWEST_CELLS_FOR_OWN_NOISE", 0)


@pytest.fixture
def small_samples(monkeypatch):
    """The schedule of large data, on a few thousand cells."""
    learn_from(monkeypatch, 1000, 500)


def test_samples_keep_the_types_of_sorted_cells(monkeypatch):
    adata = atlas(40_000, 600, density=0.2, subtlety=2, by_type=True)
    adata = adata[(np.arange(adata.n_obs) % 4 == 0) | (adata.obs["label"] == RARE)].copy()
    whole = hits(og.tl.overgfm(adata, 24, copy=True).obsm["X_overgfm"], adata.obs["label"])
    learn_from(monkeypatch, 5000, 1500)
    og.tl.overgfm(adata, 24)
    sampled = hits(adata.obsm["X_overgfm"], adata.obs["label"])
    assert sampled.mean() > whole.mean() - 0.005
    assert sampled[adata.obs["label"] == RARE].mean() >= 0.9
    assert adata.uns["overgfm"]["converged"]
    assert (np.diff(adata.uns["overgfm"]["elbo"]) > 0).all()
    assert distance(og.tl.project(adata, adata, copy=True), adata) < 0.03


@pytest.mark.usefixtures("small_samples")
def test_a_sampled_fit_has_the_same_bits_for_any_threads_and_shows_its_progress(cells, monkeypatch):
    shown = []
    monkeypatch.setattr("overgfm_sc.tl._overgfm.progress", lambda: nullcontext(shown.append))
    one = og.tl.overgfm(cells, 5, n_jobs=1, copy=True)
    assert (np.diff(shown) >= 0).all()
    assert 0 < shown[0] < 0.1 < 0.7 < shown[-1] <= 1
    assert distance(og.tl.overgfm(cells, 5, n_jobs=3, copy=True), one) == 0


@pytest.mark.usefixtures("small_samples")
def test_tol_and_max_iter_govern_a_sampled_fit(cells):
    usual, tight = (og.tl.overgfm(cells, 5, tol=tol, copy=True).uns["overgfm"]["elbo"] for tol in (1, 1e-4))
    assert len(tight) > len(usual)
    assert tight[-1] > usual[-1]
    with pytest.warns(og.OverGFMWarning, match="max_iter=2"):
        og.tl.overgfm(cells, 5, tol=0, max_iter=2)


def test_singular_value_ratios_are_alike_when_the_em_learns_from_a_part_of_the_cells(simulate, monkeypatch):
    """All three axes are real. The loadings of a spare one are noise, which is larger in fewer cells."""
    adata = simulate(3200, 200)

    def ratios(seed):
        og.tl.overgfm(adata, "svr", q_max=3, views=("lognorm", "counts", "binary"), random_state=seed)
        return adata.uns["overgfm"]["singular_value_ratios"]

    from_all = ratios(0)
    monkeypatch.setattr("overgfm_sc.core.method.variational_em.EM_CELLS", 800)
    from_parts = [ratios(seed) for seed in range(3)]
    assert not np.array_equal(from_parts[0], from_all)
    np.testing.assert_allclose(np.mean(from_parts, axis=0), from_all, rtol=0.05)


def test_the_pass_over_all_cells_brings_a_sample_closer_to_them(monkeypatch):
    adata = atlas(8000, 600, density=0.2)

    def factors(n_cells):
        learn_from(monkeypatch, n_cells, 500)
        return og.tl.overgfm(adata, 10, copy=True).obsm["X_overgfm"]

    from_all = factors(adata.n_obs)
    with_pass = factors(1000)
    monkeypatch.setattr(Components, "with_products_of", lambda components, *_: components)
    lost_with, lost_without = (
        np.linalg.lstsq(of_sample, from_all, rcond=None)[1].sum() for of_sample in (with_pass, factors(1000))
    )
    assert lost_with < 0.95 * lost_without


@pytest.mark.usefixtures("small_samples")
def test_what_a_sample_misses_does_no_harm():
    adata = atlas(6000, 200, density=0.3)
    adata.X = sparse.hstack([adata.X[:, :190], 50 * sparse.eye(6000, 10, dtype=np.float32)], format="csr")
    adata.obs["batch"] = np.arange(adata.n_obs) > 5984
    for options in ({"batch_key": "batch"}, {"mask_var": None}, {"views": "continuous"}):
        factors = og.tl.overgfm(adata, 5, copy=True, **options).obsm["X_overgfm"]
        assert np.abs(factors[:10]).max() < 3 * np.abs(factors[10:]).max()
    assert np.abs(og.fit(og.Gaussian(adata.X), 5).factors[:10]).max() < 20


@pytest.mark.usefixtures("small_samples")
def test_dask_blocks_with_no_client_land_where_memory_does(cells):
    lazy = ad.AnnData(da.from_array(cells.X, chunks=(1100, -1), asarray=False))
    assert distance(og.tl.overgfm(lazy, copy=True), og.tl.overgfm(cells, copy=True)) < TOLERANCE


def test_no_cells_by_features_array_is_made():
    adata = atlas(8000, 5000, density=0.005)
    og.tl.overgfm(adata[:200].copy(), 2)  # compile
    tracemalloc.start()
    try:
        og.tl.overgfm(adata, 2, n_jobs=2, tol=0.1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < adata.n_obs * adata.n_vars  # a byte an entry


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    http = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options, **http) as workers,
        Client(workers, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture
def cells():
    adata = atlas(1500, 200, density=0.3)
    adata.obs["batch"] = np.arange(adata.n_obs) % 3
    return adata


def lazily(adata, dense=False):
    matrix = da.from_array(adata.X.toarray() if dense else adata.X, chunks=(400, -1), asarray=False)
    return ad.AnnData(matrix, adata.obs.copy(), adata.var.copy())


@pytest.fixture
def rounds(monkeypatch):
    """The task of each pass on the cluster."""
    seen, on_workers = [], cluster.on_workers

    def recording(task, *args):
        seen.append(task)
        return on_workers(task, *args)

    monkeypatch.setattr(cluster, "on_workers", recording)
    return seen


@pytest.mark.usefixtures("small_samples")
def test_a_cluster_fits_and_projects_as_memory_does_in_few_rounds(client, cells, rounds):
    expected, lazy, dense = (
        og.tl.overgfm(cells, 5, batch_key="batch", copy=True),
        lazily(cells),
        lazily(cells, True),
    )
    with client.as_current():
        og.tl.overgfm(lazy, 5, batch_key="batch")
        og.tl.project(dense, expected)
    assert len(rounds) <= 9  # four for a fit with batches, and five for a projection
    assert distance(lazy, expected) < TOLERANCE
    assert distance(dense, og.tl.project(cells, expected, copy=True)) < TOLERANCE


def test_a_cluster_matches_modalities_by_name(client, cells, rounds):
    second = cells[np.random.default_rng(0).permutation(cells.n_obs)[:1000], 100:].copy()
    expected = mudata.MuData({"a": cells[:, :100].copy(), "b": second})
    found = mudata.MuData({"a": lazily(expected["a"]), "b": lazily(second)})
    og.tl.overgfm(expected, 4)
    with client.as_current():
        og.tl.overgfm(found, 4)
    assert rounds
    assert distance(found, expected) < TOLERANCE


@pytest.mark.usefixtures("small_samples")
def test_wide_data_makes_no_large_graph(client, tmp_path):
    atlas(1200, 100_000, density=0.01, peaks=True).write_zarr(tmp_path / "peaks.zarr")
    lazy = ad.AnnData(ad.experimental.read_lazy(tmp_path / "peaks.zarr").X)
    with client.as_current():  # Dask's warning would be an error
        og.tl.overgfm(lazy)
    assert np.isfinite(lazy.obsm["X_overgfm"]).all()


@pytest.mark.usefixtures("small_samples")
@pytest.mark.parametrize("n_lost", [1, 2])
def test_a_fit_survives_the_loss_of_workers(client, cells, monkeypatch, n_lost):
    submit, calls = cluster._submit, []

    def losing_workers(*args):
        calls.append(None)
        if len(calls) == 3:
            for pid in list(client.run(os.getpid).values())[:n_lost]:
                os.kill(pid, signal.SIGKILL)
        return submit(*args)

    client.wait_for_workers(2)
    monkeypatch.setattr(cluster, "_submit", losing_workers)
    lazy = lazily(cells)
    with client.as_current():
        og.tl.overgfm(lazy, 5)
    assert len(calls) >= 3
    assert distance(lazy, og.tl.overgfm(cells, 5, copy=True)) < TOLERANCE


@pytest.fixture(scope="module")
def two_modalities(simulate):
    """Two modalities. Their depth is given, so that it stays the same when genes are taken away."""
    adata = simulate(1500, 300)
    adata.obs["depth"] = adata.X.toarray().sum(axis=1)
    return {"first": adata[:, :220].copy(), "second": adata[:, 220:].copy()}


def expected_counts(modalities):
    mdata = mudata.MuData({name: adata.copy() for name, adata in modalities.items()})
    og.tl.overgfm(mdata, 3, batch_key="batch", size_factors="depth")
    return og.get.denoised(mdata, modality="second", view="counts", keep_effects=False).to_numpy()


@pytest.fixture(scope="module")
def complete(two_modalities):
    """The expected counts of complete data, which is fitted with its factors taken as known."""
    return expected_counts(two_modalities)


def error(actual, expected):
    """Relative to how much the expected values vary between cells."""
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected - expected.mean(axis=0))


def test_known_factors_give_the_expected_counts_of_a_joint_fit(two_modalities, complete, monkeypatch):
    monkeypatch.setattr(Problem, "is_complete", False)
    joint = expected_counts(two_modalities)
    assert 0 < error(complete, joint) < 0.05


@pytest.mark.filterwarnings("ignore:.*are zero throughout")
@pytest.mark.parametrize("missing", ["cells", "genes"])
def test_incomplete_data_gets_the_expected_counts_of_complete_data(
    two_modalities, complete, missing, monkeypatch
):
    second = two_modalities["second"].copy()
    if missing == "cells":
        second = second[second.obs["batch"] == "a"].copy()
    else:
        second.X = second.X.toarray()
        second.X[second.obs["batch"] == "b", :40] = 0
    incomplete = {"first": two_modalities["first"], "second": second}
    joint_error = error(expected_counts(incomplete), complete)
    assert joint_error < 0.15

    # The PCA takes what is missing for zeros, so holding its factors fixed does worse.
    monkeypatch.setattr(Problem, "is_complete", True)
    assert joint_error < 0.8 * error(expected_counts(incomplete), complete)
