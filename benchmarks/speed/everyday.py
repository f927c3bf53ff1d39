"""From raw counts with all their genes to 30 components, beside the fastest routes that a user has."""

import ctypes
import re
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest import mock

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

import overgfm_sc as og

from .. import real
from ..reporting import table
from .jobs import in_new_process, scanpy_pca

Route = Callable[[ad.AnnData], object]
STAGES = {
    "Read and check": "tl._overgfm.prepare",
    "Draw the sample": "core.method.embed._sample",
    "Choose and weigh genes": "core.method.embed.weigh_features",
    "Weighted PCA": "core.method.embed.weighted_pca",
    "Variational EM, and placing every cell": "core.method.embed.variational_em",
    "Axes": "core.method.embed.shrunken_axes",
    "Loadings of the other genes": "core.method.embed.completed_modality",
}


def deep_cells(n_cells: int, pooled: int = 6) -> ad.AnnData:
    """As deep as today's 10x cells: each is the sum of six real cells of one type, with counts redrawn."""
    source, rng = real.raw_counts("zheng"), np.random.default_rng(0)
    codes = pd.factorize(source.obs["label"])[0]
    members = [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]
    first = rng.integers(source.n_obs, size=n_cells)
    drawn = np.concatenate([rng.choice(members[codes[cell]], pooled) for cell in first])
    parts = np.ones(len(drawn), np.float32), drawn, np.arange(n_cells + 1) * pooled
    counts = sparse.csr_matrix(parts, (n_cells, source.n_obs)) @ source.X
    counts.data = rng.poisson(1.5 * counts.data).astype(np.float32)
    counts.eliminate_zeros()
    counts.sort_indices()
    return ad.AnnData(counts, var=source.var.copy())


def with_scranpy(adata: ad.AnnData) -> None:
    import scranpy

    totals = np.asarray(adata.X.sum(axis=1)).ravel()
    logs = (sparse.diags((totals.mean() / totals).astype(np.float32)) @ adata.X).log1p()
    residuals = scranpy.model_gene_variances(logs.T, num_threads=2)["statistics"]["residual"]
    scranpy.run_pca(logs[:, np.sort(np.argsort(-np.asarray(residuals))[:2000])].T, number=30, num_threads=2)


def with_brisc(adata: ad.AnnData) -> None:
    from brisc import SingleCell

    SingleCell(adata, num_threads=2).skip_qc().hvg().normalize(method="log1pPF").pca(num_PCs=30)


ROUTES: dict[str, Route] = {
    "OverGFM": og.tl.overgfm,
    "scanpy, sparse": lambda adata: scanpy_pca(adata, "arpack", max_value=10),
    "scanpy, dense": lambda adata: scanpy_pca(adata, "covariance_eigh", max_value=10),
    "scranpy": with_scranpy,
    "brisc": with_brisc,
}


def _megabytes(field: str) -> float:
    kilobytes = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes[1]) * 1024 / 1e6 if kilobytes else np.nan


def _once(route: Route, adata: ad.AnnData) -> dict[str, float]:
    """Seconds, the peak of resident memory above what was held before, and seconds by stage."""
    seconds: Counter[str] = Counter()

    def timed(title: str, stage: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **options: Any) -> Any:
            started = perf_counter()
            result = stage(*args, **options)
            seconds[title] += perf_counter() - started
            return result

        return call

    with ExitStack() as stack:
        for title, path in STAGES.items():
            module, _, name = f"overgfm_sc.{path}".rpartition(".")
            stack.enter_context(
                mock.patch(f"{module}.{name}", timed(title, getattr(import_module(module), name)))
            )
        ctypes.CDLL(None).malloc_trim(0)  # or memory that was freed earlier would be used again, unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = _megabytes("VmRSS")
        timed("seconds", route)(adata)
    return dict(seconds) | {"megabytes": _megabytes("VmHWM") - before}


def _measure(name: str, path: Path) -> dict[str, float]:
    """The faster of two runs, after one that warms up."""
    warnings.simplefilter("ignore")
    adata = ad.read_h5ad(path)
    ROUTES[name](adata[:3000].copy())
    return min((_once(ROUTES[name], adata.copy()) for _ in range(2)), key=lambda run: run["seconds"])


def everyday(folder: Path) -> list[str]:
    """Needs Linux."""
    names, runs = [name for name in ROUTES if name == "OverGFM" or find_spec(name.partition(",")[0])], {}
    for n_cells in (None, 10_000, 30_000, 100_000):
        adata = real.raw_counts("zheng") if n_cells is None else deep_cells(n_cells)
        adata.write_h5ad(path := folder / "cells.h5ad")
        title = f"{adata.n_obs:,} {'sorted blood' if n_cells is None else 'deep'} cells"
        del adata
        runs[title] = {name: in_new_process(_measure, name, path) for name in names}

    def rows(field: str, digits: int) -> list[list[str]]:
        return [[title, *(f"{own[name][field]:.{digits}f}" for name in names)] for title, own in runs.items()]

    ratios = [
        own["OverGFM"]["seconds"]
        / min(own[name]["seconds"] for name in own if name.startswith(("scanpy", "scranpy")))
        for own in runs.values()
    ]
    seconds = [[*row, f"{ratio:.2f}"] for row, ratio in zip(rows("seconds", 2), ratios, strict=True)]
    stages = [[stage, *(f"{own['OverGFM'][stage]:.2f}" for own in runs.values())] for stage in STAGES]
    return [
        table(["Seconds", *names, "OverGFM over the fastest of scanpy and scranpy"], seconds),
        table(["Peak MB above the input", *names], rows("megabytes", 0)),
        table(["OverGFM's seconds by stage", *runs], stages),
    ]
