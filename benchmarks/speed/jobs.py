"""What is timed. Each job runs in a new process, so that its peak memory is its own."""

import multiprocessing
import re
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import anndata as ad
import h5py
import numpy as np
import scanpy as sc
from scipy import sparse

import overgfm_sc as og

from .. import dense_baseline
from ..atlas import atlas
from ..quality import methods

#: A job loads its input and compiles, then returns the call to time.
Job = Callable[..., Callable[[], Any]]
#: Run once the clock has stopped.
_cleanup = ExitStack()


@dataclass(frozen=True)
class Timing:
    seconds: float
    #: The whole process: libraries, input and fit.
    gigabytes: float
    result: Any


def _time(job: Job, *args: Any) -> Timing:
    call = job(*args)
    started, result = perf_counter(), call()
    seconds = perf_counter() - started
    _cleanup.close()
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s+(\d+)", status.read_text()) if status.exists() else None
    return Timing(seconds, np.nan if peak is None else int(peak[1]) * 1024 / 1e9, result)


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *args).result()


def measure(job: Job, *args: Any) -> Timing:
    return in_new_process(_time, job, *args)


def _embed(adata: ad.AnnData, **options: Any) -> np.ndarray:
    og.tl.overgfm(adata, **options)
    return adata.obsm["X_overgfm"]


def overgfm(path: Path, options: dict[str, Any], backed: bool = False) -> Callable[[], np.ndarray]:
    _compile()
    adata = ad.read_h5ad(path, backed="r" if backed else None)
    return lambda: _embed(adata, **options)


def cluster(path: Path) -> Callable[[], np.ndarray]:
    from distributed import Client

    client = Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    client.run(_compile)
    _compile()
    with h5py.File(path) as file:
        adata = ad.AnnData(ad.experimental.read_elem_lazy(file["X"], chunks=(10_000, -1)))

    _cleanup.callback(client.close)
    return lambda: _embed(adata)


def _compile() -> None:
    small = atlas(300, 100)
    small.obs["batch"] = np.arange(small.n_obs) % 2
    _embed(small, batch_key="batch")


def scanpy_pca(adata: ad.AnnData, solver: str, max_value: float | None = None) -> np.ndarray:
    """scanpy's two fast routes: dense with "covariance_eigh", or sparse and not centred with "arpack"."""
    if is_wide := adata.n_vars > 2000:
        sc.pp.highly_variable_genes(adata, flavor="seurat_v3", n_top_genes=2000)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    adata = adata[:, adata.var["highly_variable"]].copy() if is_wide else adata
    sc.pp.scale(adata, zero_center=solver != "arpack", max_value=max_value)
    sc.pp.pca(adata, 30, svd_solver=solver)
    return adata.obsm["X_pca"]


def scaled_pca(path: Path, solver: str) -> Callable[[], np.ndarray]:
    warnings.simplefilter("ignore")
    scanpy_pca(atlas(100, 2100, density=0.5), solver)
    adata = ad.read_h5ad(path)
    return lambda: scanpy_pca(adata, solver)


def peer(path: Path, name: str, *args: Any) -> Callable[[], np.ndarray]:
    """One of the quality panel's methods."""
    method, small = getattr(methods, name), atlas(300, 20, density=0.5)
    small.obs["batch"] = np.arange(small.n_obs) % 2
    method(small, *args)
    adata = ad.read_h5ad(path)
    return lambda: method(adata, *args)


def snare(folder: Path, method: str, n_jobs: int | None) -> Callable[[], None]:
    rna, atac = (sparse.load_npz(folder / f"{name}.npz") for name in ("rna", "atac"))
    if method == "dense":
        dense = [("poisson", rna.toarray()), ("bernoulli", atac.toarray())]
        return lambda: dense_baseline.fit(dense, 5) and None
    og.fit([og.Poisson(rna[:300, :100]), og.Binomial(atac[:300, :100])], 5, method=method)
    return lambda: og.fit([og.Poisson(rna), og.Binomial(atac)], 5, method=method, n_jobs=n_jobs) and None
