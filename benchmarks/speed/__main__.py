"""Measure time and memory against scanpy's PCA and the dense baseline. Needs about 10 GB of memory."""

import os
import subprocess
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import sparse

from .. import real, yardstick
from ..atlas import RARE, atlas
from ..reporting import machine, parser_for, table, write
from . import jobs
from .jobs import Timing, measure
from .sweep import sweep


def _atlas_file(folder: Path, n_cells: int, **options: object) -> tuple[Path, pd.Series]:
    adata, path = atlas(n_cells, **options), folder / "atlas.h5ad"
    adata.write_h5ad(path)
    return path, adata.obs["label"]


def _cost(timing: Timing, unit: Timing) -> list[str]:
    return [f"{timing.seconds:.1f}", f"{timing.seconds / unit.seconds:.2f}", f"{timing.gigabytes:.2f}"]


def _accuracy(timing: Timing, labels: pd.Series) -> list[str]:
    """Of 20,000 cells drawn at random, and of the rare type's, with neighbours from among all."""
    drawn = np.random.default_rng(0).choice(len(labels), 20_000, replace=False)
    return [
        f"{yardstick.hits(timing.result, labels, own).mean():.3f}"
        for own in (drawn, np.flatnonzero(labels == RARE))
    ]


def snare(folder: Path) -> list[str]:
    for name, matrix in zip(("rna", "atac"), real.snare_benchmark(), strict=True):
        sparse.save_npz(folder / f"{name}.npz", matrix)
    runs = {"dense baseline": measure(jobs.snare, folder, "dense", None)}
    for method in ("paper", "variational"):
        runs[method] = measure(jobs.snare, folder, method, None)
        runs[f"{method}, one thread"] = measure(jobs.snare, folder, method, 1)
    unit = runs["dense baseline"].seconds
    rows = [
        [name, f"{t.seconds:.1f}", f"{unit / t.seconds:.1f}", f"{t.gigabytes:.2f}"]
        for name, t in runs.items()
    ]
    return [table(["SNARE-seq, 5 factors", "Seconds", "Times as fast", "Peak GB"], rows)]


def pca(folder: Path) -> list[str]:
    path, labels = _atlas_file(folder, 100_000)
    runs = {
        "scanpy: normalise, log, scale, PCA": measure(jobs.pca, path, True),
        "scanpy: the same, sparse and unscaled": measure(jobs.pca, path, False),
        "OverGFM": measure(jobs.overgfm, path, {}),
        "OverGFM, one thread": measure(jobs.overgfm, path, {"n_jobs": 1}),
        "OverGFM, all cells throughout, tol=1e-4": measure(jobs.converged, path),
    }
    unit = next(iter(runs.values()))
    rows = [[name, *_cost(timing, unit), *_accuracy(timing, labels)] for name, timing in runs.items()]
    path, labels = _atlas_file(folder, 100_000, by_type=True)
    ordered = measure(jobs.overgfm, path, {})
    rows.append(["OverGFM, cells sorted by type", *_cost(ordered, unit), *_accuracy(ordered, labels)])
    return [
        table(["100,000 x 2,000", "Seconds", "Ratio", "Peak GB", "kNN accuracy", "of the 0.2% type"], rows)
    ]


def storage(folder: Path) -> list[str]:
    path, _ = _atlas_file(folder, 30_000)
    memory = measure(jobs.overgfm, path, {})
    runs = {
        "in memory": memory,
        "from a file": measure(jobs.overgfm, path, {}, True),
        "on two Dask workers": measure(jobs.cluster, path),
    }
    rows = []
    for name, timing in runs.items():
        gap = np.linalg.norm(timing.result - memory.result) / np.linalg.norm(memory.result)
        rows.append([name, *_cost(timing, memory), f"{gap:.1g}"])
    header = ["30,000 x 2,000", "Seconds", "Ratio", "Peak GB", "Relative distance from the fit in memory"]
    return [table(header, rows), "With Dask the peak is the client's alone."]


def cells(folder: Path) -> list[str]:
    path, _ = _atlas_file(folder, 100_000)
    runs = {
        "100,000 in memory": measure(jobs.overgfm, path, {}),
        "100,000 from a file": measure(jobs.overgfm, path, {}, True),
    }
    path, _ = _atlas_file(folder, 1_000_000)
    runs["1,000,000 from a file"] = measure(jobs.overgfm, path, {}, True)
    rows = [[name, *_cost(timing, runs["100,000 in memory"])] for name, timing in runs.items()]
    return [table(["Cells, 2,000 genes", "Seconds", "Ratio", "Peak GB"], rows)]


def features(folder: Path) -> list[str]:
    runs = {}
    for width in (12_500, 25_000, 50_000, 100_000):
        path, _ = _atlas_file(folder, 5000, n_features=width, density=0.02)
        runs[width] = measure(jobs.overgfm, path, {"views": ("binary",), "mask_var": None})
    rows = [[f"{width:,}", *_cost(timing, runs[12_500])] for width, timing in runs.items()]
    return [table(["Peaks, 5,000 cells", "Seconds", "Ratio", "Peak GB"], rows)]


_STARTUP = """
from time import perf_counter as now
import scanpy
t0 = now()
import overgfm_sc as og
t1 = now()
adata = og.datasets.pbmc()
t2 = now(); og.tl.overgfm(adata); t3 = now(); og.tl.overgfm(adata)
print(t1 - t0, t3 - t2 - (now() - t3))
"""


def startup(folder: Path) -> list[str]:
    def run() -> list[str]:
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder / "numba")}
        printed = subprocess.check_output([sys.executable, "-c", _STARTUP], env=environment, text=True)
        return [f"{float(seconds):.2f}" for seconds in printed.split()]

    header = ["Seconds", "Import, after scanpy", "First call, less the second"]
    return [table(header, [["first session", *run()], ["later sessions", *run()]])]


PARTS = {
    "snare": snare,
    "pca": pca,
    "cells": cells,
    "storage": storage,
    "features": features,
    "startup": startup,
    "sweep": lambda _: sweep(),
}


def main() -> None:
    parser = parser_for("speed", __doc__)
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    for part in options.only:
        with TemporaryDirectory() as folder:
            write(f"speed/{part}", *PARTS[part](Path(folder)), publish=options.publish)
    write("speed/machine", f"Measured on {machine()}.", publish=options.publish)


if __name__ == "__main__":
    main()
