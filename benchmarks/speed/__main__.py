"""Measure time and memory beside scanpy's PCA and other peers. Needs about 10 GB of memory."""

import os
import subprocess
import sys
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from timeit import repeat

import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import overgfm_sc as og

from .. import real, yardstick
from ..ablation import changed
from ..atlas import RARE, atlas
from ..reporting import DATA, machine, parser_for, table, write
from . import jobs
from .everyday import deep_cells, everyday
from .first_answer import first_answer
from .jobs import Timing, measure
from .neighbours import neighbours
from .sweep import sweep


def _atlas_file(folder: Path, n_cells: int, **options: object) -> tuple[Path, pd.Series]:
    adata, path = atlas(n_cells, **options), folder / "atlas.h5ad"
    adata.write_h5ad(path)
    return path, adata.obs["label"]


def _accuracy(embedding: np.ndarray, labels: pd.Series, n_drawn: int = 10_000) -> list[str]:
    """Of cells drawn at random, and of the rare type's, with neighbours from among all."""
    drawn = np.random.default_rng(0).choice(len(labels), n_drawn, replace=False)
    return [
        f"{yardstick.hits(embedding, labels, own).mean():.3f}"
        for own in (drawn, np.flatnonzero(labels == RARE))
    ]


def snare(folder: Path) -> list[str]:
    for name, matrix in zip(("rna", "atac"), real.snare_benchmark(), strict=True):
        sparse.save_npz(folder / f"{name}.npz", matrix)
    runs = {"Dense NumPy": measure(jobs.snare, folder, "dense", None)}
    for method, title in (("paper", '`method="paper"`'), ("variational", "The variational EM")):
        runs[title] = measure(jobs.snare, folder, method, None)
        runs[f"{title}, one thread"] = measure(jobs.snare, folder, method, 1)
    unit = runs["Dense NumPy"].seconds
    rows = [
        [name, f"{t.seconds:.1f}", f"{unit / t.seconds:.1f}", f"{t.gigabytes:.2f}"]
        for name, t in runs.items()
    ]
    return [table(["SNARE-seq, 5 factors", "Seconds", "Times as fast", "Peak GB"], rows)]


def _race(name: str, ours: Timing, theirs: Timing) -> list[str]:
    seconds = (f"{timing.seconds:.{1 if timing.seconds > 3 else 2}f}" for timing in (ours, theirs))
    ratio = f"{ours.seconds / theirs.seconds:.1f}"
    return [name, *seconds, ratio, f"{ours.gigabytes:.2f}", f"{theirs.gigabytes:.2f}"]


def _race_header(peer: str) -> list[str]:
    return ["Data", "OverGFM, seconds", peer, "Ratio", "OverGFM, peak GB", peer]


def pca(_: Path) -> list[str]:
    """What learning from a sample costs in accuracy."""
    adata = atlas(300_000)
    labels, rows = adata.obs["label"], []
    for title, n_cells in (("all cells", 300_000), ("100,000", 100_000), ("30,000", 30_000)):
        with changed({"LEARNING_CELLS": (n_cells, n_cells)}):
            og.tl.overgfm(adata)
        rows.append([f"OverGFM, fitted to {title}", *_accuracy(adata.obsm["X_overgfm"], labels)])
    with changed({"FEWEST_CELLS_FOR_OWN_NOISE": np.inf}):
        og.tl.overgfm(adata)
    rows.append(
        ["From 100,000, with each gene's own noise kept", *_accuracy(adata.obsm["X_overgfm"], labels)]
    )
    rows.append(["Scaled PCA of all cells", *_accuracy(jobs.scanpy_pca(adata, "covariance_eigh"), labels)])
    return [table(["300,000 simulated cells", "kNN accuracy", "In a type of 0.2% of the cells"], rows)]


def specialists(folder: Path) -> list[str]:
    tables, path = [], folder / "snare.h5ad"
    if find_spec("snapatac2"):
        real.read("snare")["atac"].write_h5ad(path)
        wide = _atlas_file(folder, 20_000, n_features=100_000, density=0.02, peaks=True)[0]
        rows = [
            _race(name, measure(jobs.overgfm, own, {}), measure(jobs.peer, own, "snapatac2"))
            for name, own in (
                (real.title("snare atac"), path),
                ("20,000 simulated cells, 100,000 peaks", wide),
            )
        ]
        tables.append(table(_race_header("SnapATAC2"), rows))
    if find_spec("harmonypy"):
        path = DATA / real.SOURCES["adtnorm"].file
        runs = measure(jobs.overgfm, path, {"batch_key": "batch"}), measure(jobs.peer, path, "harmony", "pca")
        tables.append(table(_race_header("Harmony"), [_race(real.title("adtnorm"), *runs)]))
    return tables


def _seconds_and_peak(job: jobs.Job, *args: object) -> tuple[Timing, list[str]]:
    timing = measure(job, *args)
    return timing, [f"{timing.seconds:.1f}", f"{timing.gigabytes:.2f}"]


def batches(folder: Path) -> list[str]:
    adata, rng, rows = deep_cells(20_000), np.random.default_rng(0), []
    counts, path = adata.X.copy(), folder / "batches.h5ad"
    for n_batches in (4, 400, 2000):
        adata.obs["batch"] = batch = rng.integers(n_batches, size=adata.n_obs)
        kept = np.minimum(0.7 * rng.lognormal(0, 0.4, (n_batches, adata.n_vars)), 1)
        adata.X = counts.copy()
        adata.X.data[:] = rng.binomial(
            counts.data.astype(int), kept[np.repeat(batch, np.diff(counts.indptr)), counts.indices]
        )
        adata.X.eliminate_zeros()
        adata.write_h5ad(path)
        rows.append([f"{n_batches:,}", *_seconds_and_peak(jobs.overgfm, path, {"batch_key": "batch"})[1]])
    return [table(["Batches in 20,000 deep cells", "Seconds", "Peak GB"], rows)]


def cells(folder: Path) -> list[str]:
    rows = []
    for n_cells in (10_000, 30_000, 100_000, 300_000, 1_000_000):
        path, labels = _atlas_file(folder, n_cells)
        ours, own = _seconds_and_peak(jobs.overgfm, path, {}, True)
        # Dense, a million cells would take 16 GB.
        solvers = ["arpack"] + ["covariance_eigh"] * (n_cells < 1_000_000)
        routes = [_seconds_and_peak(jobs.scaled_pca, path, solver) for solver in solvers]
        rows.append([f"{n_cells:,}", *own, *min(routes, key=lambda route: route[0].seconds)[1]])
        if n_cells == 300_000:
            pairs = [(measure(jobs.cluster, path), measure(jobs.overgfm, path, {}, True)) for _ in range(3)]
            on_workers, on_threads = (
                min(own, key=lambda run: run.seconds) for own in zip(*pairs, strict=True)
            )
            gap = np.linalg.norm(on_workers.result - ours.result) / np.linalg.norm(ours.result)
    common, rare = _accuracy(ours.result, labels, 3000)
    return [
        table(
            ["Cells", "OverGFM from a file, seconds", "Peak GB", "scanpy's scaled PCA, seconds", "Peak GB"],
            rows,
        ),
        f"The million have a kNN accuracy of {common}, and {rare} in the 0.2% type. On two Dask workers "
        f"300,000 cells take {on_workers.seconds:.1f} s, or {on_workers.seconds / on_threads.seconds:.1f} "
        f"times as long as on threads (the best of three each), "
        f"and {on_workers.gigabytes:.2f} GB in the client. The relative difference "
        f"between the two embeddings is {gap:.0e}.",
    ]


def clusters(_: Path) -> list[str]:
    rows, warm = [], og.tl.overgfm(atlas(300, 100), copy=True)
    sc.pp.neighbors(warm, use_rep="X_overgfm", method="gauss")
    og.tl.louvain(warm, "auto")
    for name, adata in (("sorted blood", real.raw_counts("zheng")), ("simulated", atlas(100_000))):
        fit = min(repeat(partial(og.tl.overgfm, adata), number=1, repeat=2))
        sc.pp.neighbors(adata, use_rep="X_overgfm", transformer="sklearn")
        auto, scores = min(repeat(partial(og.tl.louvain, adata, "auto"), number=1, repeat=2)), []
        for names in ({}, {"SURE_STRENGTH": np.inf}):
            with changed(names):
                og.tl.louvain(adata, "auto")
            scores.append(f"{adjusted_rand_score(adata.obs['label'], adata.obs['louvain']):.3f}")
        rows.append([f"{adata.n_obs:,} {name} cells", f"{fit:.2f}", f"{auto:.2f}", *scores])
    return [
        table(
            [
                "Data",
                "The fit, seconds",
                '"auto"',
                "Adjusted Rand index",
                "With the limit on contact for strong splits too",
            ],
            rows,
        )
    ]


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
    return [table(header, [["The first Python process", *run()], ["Later ones", *run()]])]


PARTS = {
    "first_answer": first_answer,
    "everyday": everyday,
    "snare": snare,
    "pca": pca,
    "cells": cells,
    "specialists": specialists,
    "batches": batches,
    "neighbours": neighbours,
    "clusters": clusters,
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
