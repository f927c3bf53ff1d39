"""Signals, other versions of anndata and Python, and the cost of unusual input."""

import signal
import subprocess
import sys
import tarfile
import time
import tracemalloc
from collections import Counter

import anndata as ad
import numpy as np
import pytest
from scipy import sparse

import overgfm_sc as og
from overgfm_sc.cli import main
from overgfm_sc.cli._files.formats import nullable_strings


def fit(folder, *flags, source="in.h5ad"):
    return main(["fit", str(folder / source), "-o", str(folder / "out.h5ad"), "-q", "-n", "2", *flags])


@pytest.fixture
def unfiltered(simulate):
    cells, rng = simulate(n_genes=300), np.random.default_rng(0)
    counts = sparse.vstack([cells.X, sparse.csr_matrix(rng.poisson(0.01, (850, 300)))], "csr", np.float32)
    return ad.AnnData(counts[rng.permutation(1000)], var=cells.var)


@pytest.mark.parametrize("flags", [(), ("--backed",)])
def test_names_that_are_nullable_strings(adata, flags, tmp_path):
    adata.obs_names, adata.var_names = adata.obs_names.astype("string"), adata.var_names.astype("string")
    with nullable_strings():
        adata.write_h5ad(tmp_path / "in.h5ad")
    assert fit(tmp_path, *flags) == 0


def test_a_backed_output_marks_near_empty_barcodes(unfiltered, tmp_path):
    unfiltered.write_h5ad(tmp_path / "in.h5ad")
    assert fit(tmp_path, "--backed") == 0
    assert ad.read_h5ad(tmp_path / "out.h5ad").obs["overgfm_near_empty"].sum() == 850


def test_a_tar_archive_needs_no_filter_and_stays_in_its_folder(adata, tmp_path, monkeypatch):
    adata.write_h5ad(tmp_path / "in.h5ad")
    with tarfile.open(tmp_path / "in.tar", "w") as archive:
        archive.add(tmp_path / "in.h5ad", "in.h5ad")
        archive.add(tmp_path / "in.h5ad", "../escaped")
    monkeypatch.delattr(tarfile, "data_filter", raising=False)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert fit(tmp_path, source="in.tar") == 0
    assert not (tmp_path / "escaped").exists()


@pytest.mark.filterwarnings("ignore:.*near-empty")
def test_an_unfiltered_lazy_matrix_is_read_a_few_times(unfiltered):
    array, counts, reads = pytest.importorskip("dask.array"), unfiltered.X, []

    def block(block_id=None):
        reads.append(block_id[0])
        return counts[125 * block_id[0] :][:125]

    unfiltered.X = array.map_blocks(block, chunks=((125,) * 8, (300,)), meta=counts[:0, :0])
    og.tl.overgfm(unfiltered, 2)
    assert max(Counter(reads).values()) <= 8


def test_uncertainty_holds_no_array_of_features_by_pairs_of_factors(simulate):
    adata = og.tl.overgfm(simulate(200, 3000), 80, tol=1, copy=True)
    og.get.uncertainty(adata[:5], adata, n_jobs=1)
    tracemalloc.start()
    og.get.uncertainty(adata[:5], adata, n_jobs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000 * 80 * 81 / 2 * 4  # one such array for the fitted features of all views


def test_ctrl_c_while_the_command_starts():
    script = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
class Press:
    def find_spec(self, name, *_):
        if name == "numpy":
            signal.raise_signal(signal.SIGINT)
sys.meta_path.insert(0, Press())
from overgfm_sc.cli import main
sys.exit(main(["demo"]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (130, "overgfm-sc: interrupted\n")


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="needs SIGHUP")
def test_a_hang_up_leaves_no_scratch_folder(adata, tmp_path, monkeypatch):
    def hang_up(*_, **__):
        signal.raise_signal(signal.SIGHUP)
        time.sleep(1)

    adata.write_h5ad(tmp_path / "in.h5ad")
    monkeypatch.setattr(og.tl, "overgfm", hang_up)
    before = signal.signal(signal.SIGHUP, lambda *_: pytest.fail("the command did not take the signal"))
    try:
        with pytest.raises(SystemExit, match="129"):
            fit(tmp_path)
    finally:
        signal.signal(signal.SIGHUP, before)
    assert [path.name for path in tmp_path.iterdir()] == ["in.h5ad"]
