import gzip
import os
import shutil
import signal
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import anndata
import h5py
import mudata
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse

import overgfm_sc as og
from overgfm_sc.cli import main

GENES = ["NA", "twin", "twin", *(f"gene{k}" for k in range(37))]
PEAKS = [f"chr1:{k}00-{k}99" for k in range(1, 21)]
MULTIOME = ["Gene Expression"] * 40 + ["Peaks"] * 20


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mudata.set_options(pull_on_update=False) if hasattr(mudata, "set_options") else nullcontext():
        yield


@pytest.fixture
def counts():
    """90 cells x 60 features, of which only the first ten differ between the three cell types."""
    rng = np.random.default_rng(0)
    effects = np.array([rng.permutation([-1.5, 0, 1.5]) if k < 10 else [0, 0, 0] for k in range(60)]).T
    rates = np.exp(effects[np.arange(90) % 3] + np.where(np.arange(60) < 40, 1, -1))
    return sparse.csr_matrix(rng.poisson(rates), dtype=np.float32)


@pytest.fixture
def adata(counts):
    obs = pd.DataFrame(
        {"batch": pd.Categorical(["a", "b"] * 45), "age": np.linspace(1, 2, 90)},
        index=[f"cell{k}" for k in range(90)],
    )
    data = anndata.AnnData(counts[:, :40], obs=obs)
    data.write_h5ad("in.h5ad")
    return data


@pytest.fixture
def mdata(adata, counts):
    peaks = anndata.AnnData(counts[:, 40:], obs=adata.obs[[]], var=pd.DataFrame(index=PEAKS))
    data = mudata.MuData({"rna": adata, "atac": peaks})
    data.write_h5mu("in.h5mu")
    return data


def write_mtx(counts, kinds, *, prefix="", zipped=True):
    """With no `kinds`, as Cell Ranger 2 wrote it."""
    folder, names = Path("mtx"), (GENES + PEAKS)[: counts.shape[1]]
    folder.mkdir()
    io.mmwrite(folder / f"{prefix}matrix.mtx", counts.T.astype(int))
    rows = [f"ID{k}\t{name}" + (f"\t{kinds[k]}\n" if kinds else "\n") for k, name in enumerate(names)]
    (folder / f"{prefix}{'features' if kinds else 'genes'}.tsv").write_text("".join(rows))
    (folder / f"{prefix}barcodes.tsv").write_text("".join(f"AC{k}-1\n" for k in range(90)))
    for path in list(folder.iterdir()) if zipped else []:
        Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    return "mtx"


def write_h5(counts, kinds):
    n = counts.shape[1]
    with h5py.File("10x.h5", "w") as file:
        file["matrix/data"], file["matrix/shape"] = counts.data.astype(np.int32), [n, 90]
        file["matrix/indices"], file["matrix/indptr"] = counts.indices, counts.indptr
        file["matrix/barcodes"] = np.array([f"AC{k}-1" for k in range(90)], "S")
        features = {"name": (GENES + PEAKS)[:n], "id": range(n), "feature_type": kinds, "genome": ["mm"] * n}
        for name, values in features.items():
            file[f"matrix/features/{name}"] = np.array(values, "S")
    return "10x.h5"


def fit(line):
    return main(["fit", "-n", "2", *line.split()])


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture
def refused(capsys):
    """Check that a command fails with this message, and changes no file."""

    def check(line, message, status=1):
        before = snapshot()
        assert fit(line) == status
        assert message in capsys.readouterr().err
        assert snapshot() == before

    return check


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--batch-key batch --covariate age --seed 3", {"batch_key": "batch", "covariates": "age", "rng": 3}),
        ("--size-factors age --tol 0.1 --n-jobs 1", {"size_factors": "age", "tol": 0.1}),
        (
            "--views log1p,counts --size-factors none --method paper --whiten --max-iter 4",
            dict(views=["log1p", "counts"], size_factors=None, method="paper", whiten=True, max_iter=4),
        ),
    ],
)
def test_fit_equals_the_function(adata, flags, options, capsys):
    assert fit(f"in.h5ad -o out.h5ad {flags}") == 0
    og.tl.overgfm(adata, 2, **options)
    assert_allclose(anndata.read_h5ad("out.h5ad").obsm["X_overgfm"], adata.obsm["X_overgfm"], atol=1e-5)
    assert "2 factors to 90 cells" in capsys.readouterr().out
    assert sorted(os.listdir()) == ["in.h5ad", "out.h5ad"]
    assert os.stat("out.h5ad").st_mode == os.stat("in.h5ad").st_mode


def test_zarr_in_and_out_and_replaced(adata, capsys):
    assert fit("in.h5ad -o a.zarr --key-added old -q") == 0
    assert fit("a.zarr -o b.zarr -q") == 0
    assert set(anndata.read_zarr("b.zarr").obsm) == {"old", "X_overgfm"}
    assert fit("in.h5ad -o b.zarr -q") == 0
    assert set(anndata.read_zarr("b.zarr").obsm) == {"X_overgfm"}
    assert capsys.readouterr() == ("", "")


@pytest.mark.filterwarnings("ignore:This setting will be removed in 0.14:DeprecationWarning")  # mudata 0.4.1
def test_mudata(mdata):
    assert fit("in.h5mu -o a.zarr --views atac=none --key-added rna_only") == 0
    assert fit("a.zarr -o out.h5mu --views rna=counts --min-cells atac=28 --n-top-genes 10") == 0
    result = mudata.read_h5mu("out.h5mu")
    assert set(result["rna"].varm) >= {"rna_only_lognorm", "overgfm_counts"}
    assert set(result["atac"].varm) == {"overgfm_binary", "overgfm_lognorm", "overgfm_counts", "overgfm_norm"}
    assert_array_equal(result["rna"].var["overgfm_counts_dispersion"].notna(), np.arange(40) < 10)
    common = mdata["atac"].X.getnnz(axis=0) >= 28
    assert 0 < common.sum() < 20
    assert_array_equal(result["atac"].var["overgfm_binary_dispersion"].notna(), common)


@pytest.mark.parametrize(
    "write",
    [
        write_h5,
        write_mtx,
        lambda counts, kinds: write_mtx(counts, kinds, prefix="GSM1_", zipped=False),
        lambda counts, _: write_mtx(counts, None, zipped=False),
    ],
)
def test_10x_genes(counts, write):
    assert fit(f"{write(counts[:, :40], MULTIOME[:40])} -o out.h5ad") == 0
    result = anndata.read_h5ad("out.h5ad")
    assert_array_equal(result.X.toarray(), counts[:, :40].toarray())
    assert list(result.var_names[:3]) == ["NA", "twin", "twin-1"]
    assert result.obs_names[1] == "AC1-1"
    assert result.obsm["X_overgfm"].shape == (90, 2)


@pytest.mark.parametrize("write", [write_h5, write_mtx])
@pytest.mark.parametrize(
    ("kind", "name", "assay"),
    [("Peaks", "atac", "ATAC"), ("Antibody Capture", "prot", "protein")],
)
def test_10x_assays_become_modalities(counts, write, kind, name, assay):
    assert fit(f"{write(counts, MULTIOME[:40] + [kind] * 20)} -o out.h5mu") == 0
    result = mudata.read_h5mu("out.h5mu")
    assert {name: part.n_vars for name, part in result.mod.items()} == {"rna": 40, name: 20}
    assert result.uns["overgfm"]["params"]["assay"] == {"rna": "RNA", name: assay}


def test_10x_guides_are_left_out_with_a_warning(counts, capsys):
    assert fit(f"{write_h5(counts, MULTIOME[:40] + ['CRISPR Guide Capture'] * 20)} -o out.h5ad") == 0
    assert anndata.read_h5ad("out.h5ad").n_vars == 40
    assert capsys.readouterr().err.startswith("overgfm-sc: warning: Features of the types ['CRISPR")


def test_variable_genes_replace_the_stored_ones_and_respect_a_mask(adata):
    adata.var["highly_variable"], adata.var["allowed"] = np.arange(40) >= 30, np.arange(40) >= 2
    adata.write_h5ad("in.h5ad")
    for flags, expected in {
        "": range(30, 40),
        "--mask-var none": range(40),
        "--n-top-genes 10": range(10),
        "--n-top-genes 8 --mask-var allowed": range(2, 10),
        "--n-top-genes 2000": range(40),
    }.items():
        assert fit(f"in.h5ad -o out.h5ad {flags}") == 0
        fitted = anndata.read_h5ad("out.h5ad").var["overgfm_counts_dispersion"].notna()
        assert list(np.flatnonzero(fitted)) == list(expected), flags


@pytest.mark.parametrize("dense", [False, True])
def test_backed_equals_in_memory_and_keeps_the_rest(adata, dense, monkeypatch):
    og.tl.overgfm(adata, 3, views=["log1p"])
    adata.raw, adata.obsm["other"], adata.uns["note"] = adata.copy(), np.ones((90, 2)), "kept"
    adata.layers["counts"], adata.X = adata.X.toarray() if dense else adata.X, adata.X.log1p()
    adata.write_h5ad("in.h5ad")
    os.chmod("in.h5ad", 0o444)
    flags, seen, real = "--n-top-genes 20 --batch-key batch", [], og.tl.overgfm
    assert fit(f"in.h5ad -o memory.h5ad {flags}") == 0

    def spy(data, *args, **options):
        seen.append(data.layers["counts"])
        real(data, *args, **options)

    monkeypatch.setattr(og.tl, "overgfm", spy)
    assert fit(f"in.h5ad -o backed.h5ad {flags} --backed") == 0

    assert isinstance(seen[0], h5py.Dataset if dense else anndata.abc.CSRDataset)
    memory, backed = anndata.read_h5ad("memory.h5ad"), anndata.read_h5ad("backed.h5ad")
    assert_allclose(backed.obsm["X_overgfm"], memory.obsm["X_overgfm"], atol=1e-4)
    for slot in ("obs", "var", "obsm", "varm", "uns", "layers"):
        assert set(getattr(backed, slot).keys()) == set(getattr(memory, slot).keys())
    assert_array_equal(backed.raw.X.toarray(), adata.raw.X.toarray())


def test_never_over_the_input(adata, counts, refused):
    os.symlink("in.h5ad", "soft.h5ad")
    os.link("in.h5ad", "hard.h5ad")
    adata.write_zarr("in.zarr")
    shutil.copy("in.h5ad", "in.zarr/inner.h5ad")
    os.symlink("../in.h5ad", "in.zarr/outward.h5ad")
    os.symlink(write_mtx(counts, MULTIOME), "alias")
    for source, target in [
        ("in.h5ad", "in.h5ad"),
        ("in.h5ad", "mtx/../in.h5ad"),
        ("in.h5ad", "soft.h5ad"),
        ("soft.h5ad", "in.h5ad"),
        ("in.h5ad", "hard.h5ad"),
        ("in.zarr", "in.zarr/"),
        ("in.zarr", "in.zarr/obs/out.h5ad"),
        ("in.zarr/inner.h5ad", "in.zarr"),
        ("in.zarr/outward.h5ad", "in.zarr"),
        ("mtx", "alias/out.h5mu"),
    ]:
        refused(f"{source} -o {target}", "would change the input")


def test_writes_through_a_link(adata):
    os.symlink("elsewhere", "out.h5ad")
    assert fit("in.h5ad -o out.h5ad") == 0
    assert "X_overgfm" in anndata.read_h5ad("elsewhere").obsm


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("gone.h5ad -o out.h5ad", "does not exist"),
        ("notes.zarr -o out.h5ad", "filtered_feature_bc_matrix"),
        ("notes.zarr/mine.txt -o out.h5ad", "It must be h5ad"),
        ("in.h5ad -o out.csv", "must end in"),
        ("in.h5ad -o out.h5mu", "one modality"),
        ("in.h5mu -o out.h5ad", "rna, atac"),
        ("in.h5ad -o gone/out.h5ad", "Cannot write in"),
        ("in.h5ad -o notes.zarr", "is a folder"),
        ("in.h5mu -o out.h5ad --backed", "Leave --backed out"),
        ("in.h5ad -o out.zarr --backed", "must end in .h5ad"),
        ("in.h5ad -o out.h5ad --layer raw", "no layer 'raw'"),
        ("in.h5ad -o out.h5ad --layer a --layer b", "Give it once"),
        ("in.h5ad -o out.h5ad --views rna=counts", "is an AnnData"),
        ("in.h5ad -o out.h5ad --views count --n-top-genes 5", "'counts'"),
        ("in.h5mu -o out.h5mu --views adt=counts", "'rna', 'atac'"),
        ("in.h5mu -o out.h5mu --views rna=none --n-top-genes 5", "no RNA"),
        ("in.h5ad -o out.h5ad --min-cells 91", "Lower --min-cells"),
        ("in.h5ad -o out.h5ad --min-cells few", "whole number"),
        ("in.h5ad -o out.h5ad -n 500", "at most"),
        ("in.h5ad -o out.h5ad --seed -1", "error"),
        ("in.h5ad -o out.h5ad --tol nan", "tol"),
        ("in.h5ad -o out.h5ad --n-jobs 0", "n_jobs"),
    ],
)
def test_bad_input(mdata, refused, line, message):
    os.mkdir("notes.zarr")
    Path("notes.zarr/mine.txt").write_text("not a store")
    refused(line, message)


def test_truncated_files(mdata, counts, refused):
    write_h5(counts, MULTIOME)
    write_mtx(counts, MULTIOME)
    mdata["rna"].write_zarr("in.zarr")
    chunk = max((path for path in Path("in.zarr/X/data").rglob("0")), key=os.path.getsize)
    for source, path in [
        ("in.h5ad", "in.h5ad"),
        ("in.h5ad --backed", "in.h5ad"),
        ("in.h5mu", "in.h5mu"),
        ("10x.h5", "10x.h5"),
        ("in.zarr", chunk),
        ("mtx", "mtx/matrix.mtx.gz"),
        ("mtx", "mtx/barcodes.tsv.gz"),
    ]:
        os.truncate(path, os.path.getsize(path) // 2)
        refused(f"{source} -o out.h5ad", "truncated")


@pytest.mark.parametrize("name", ["matrix.mtx", "features.tsv", "barcodes.tsv"])
def test_truncated_text(counts, refused, name):
    path = Path(write_mtx(counts, MULTIOME, zipped=False), name)
    os.truncate(path, os.path.getsize(path) // 2)
    refused("mtx -o out.h5mu", "truncated")


def test_missing_extra(mdata, refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "mudata", None)
    refused("in.h5mu -o out.h5mu", "overgfm-sc[mudata]")


@pytest.mark.parametrize(
    ("error", "message", "status"),
    [
        (KeyboardInterrupt, "interrupted", 130),
        (OSError("disk full"), "disk full", 1),
        (MemoryError, "--backed", 1),
    ],
)
def test_a_failed_write_keeps_the_earlier_output(adata, refused, monkeypatch, error, message, status):
    def write_half(_, path):
        path.write_text("half")
        raise error

    Path("out.h5ad").write_text("earlier")
    monkeypatch.setattr(anndata.AnnData, "write_h5ad", write_half)
    refused("in.h5ad -o out.h5ad", message, status)


def test_a_failed_swap_restores_the_earlier_store(adata, refused, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    adata.write_zarr("out.zarr")
    monkeypatch.setattr(
        Path, "replace", lambda path, to: (interrupt if path.is_dir() else os.replace)(path, to)
    )
    refused("in.h5ad -o out.zarr", "interrupted", 130)


@pytest.mark.parametrize("line", ["", "fit in.h5ad", "fit in.h5ad -o out.h5ad -n many"])
def test_usage(line, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())
    assert "usage: overgfm-sc" in capsys.readouterr().err


def test_sigterm_leaves_no_file(adata, monkeypatch):
    before = signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr(og.tl, "overgfm", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        fit("in.h5ad -o out.h5ad")
    assert os.listdir() == ["in.h5ad"]
    assert signal.getsignal(signal.SIGTERM) == before


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_leaves_no_file_and_no_traceback():
    # A test run in the background inherits an ignored SIGINT.
    script = (
        "import signal, sys; from overgfm_sc.cli import main;"
        "signal.signal(signal.SIGINT, signal.default_int_handler); sys.exit(main())"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script, "demo"], **pipes) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1] == "overgfm-sc: interrupted\n"
    assert process.returncode == 130
    assert not os.listdir()


def test_demo(capsys):
    assert main(["demo"]) == 0
    printed = capsys.readouterr()
    assert "30 factors to 700 cells" in printed.out
    assert "CD19+ B" in printed.out
    assert not printed.err
    assert os.listdir() == ["overgfm_demo.png"]
    assert np.ptp(imread("overgfm_demo.png")[..., :3], axis=2).mean() > 0.005  # it has coloured points
