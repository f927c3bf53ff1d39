"""From a file of raw counts to clusters in a new Python process, as after restarting a notebook."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter

from .. import real
from ..reporting import table
from .everyday import deep_cells

_READ = "import sys, anndata\nadata = anndata.read_h5ad(sys.argv[1])\n"
SCRIPTS = {
    "OverGFM": """
import overgfm_sc as og
og.tl.overgfm(adata)
og.pp.neighbors(adata)
og.tl.louvain(adata, "auto")
""",
    "scanpy": """
import scanpy as sc
sc.pp.highly_variable_genes(adata, flavor="seurat_v3", n_top_genes=2000)
sc.pp.normalize_total(adata)
sc.pp.log1p(adata)
adata = adata[:, adata.var["highly_variable"]].copy()
sc.pp.scale(adata, zero_center=False, max_value=10)
sc.pp.pca(adata, 30, svd_solver="arpack")
sc.pp.neighbors(adata, transformer="sklearn")
sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
""",
    "scranpy": """
import numpy as np, scranpy
from scipy import sparse
totals = np.asarray(adata.X.sum(axis=1)).ravel()
logs = (sparse.diags((totals.mean() / totals).astype(np.float32)) @ adata.X).log1p()
residuals = scranpy.model_gene_variances(logs.T, num_threads=2)["statistics"]["residual"]
genes = np.sort(np.argsort(-np.asarray(residuals))[:2000])
components = scranpy.run_pca(logs[:, genes].T, number=30, num_threads=2)["components"]
scranpy.cluster_graph(scranpy.build_snn_graph(components, num_threads=2))
""",
    "brisc": """
from brisc import SingleCell
cells = SingleCell(adata, num_threads=2).skip_qc().hvg().normalize(method="log1pPF").pca(num_PCs=30)
cells.neighbors().shared_neighbors().cluster()
""",
}
#: These are not run on the largest data, where they take minutes.
SLOW = "scanpy", "scranpy"


def seconds(name: str, path: Path) -> float:
    started = perf_counter()
    command = [sys.executable, "-W", "ignore", "-c", _READ + SCRIPTS[name], path]
    subprocess.run(command, check=True, capture_output=True)
    return perf_counter() - started


def first_answer(folder: Path) -> list[str]:
    names = [name for name in SCRIPTS if name == "OverGFM" or find_spec(name)]
    path = folder / "cells.h5ad"
    rows = []
    for n_cells in (None, 10_000, 100_000):
        adata = real.raw_counts("zheng") if n_cells is None else deep_cells(n_cells)
        adata.write_h5ad(path)
        row = [f"{adata.n_obs:,} {'sorted blood' if n_cells is None else 'deep'} cells"]
        del adata
        for name in names:
            if n_cells == 100_000 and name in SLOW:
                row.append("")
            else:  # the first run may still have caches to fill
                row.append(f"{min(seconds(name, path) for _ in range(2)):.1f}")
        rows.append(row)
    return [table(["Seconds from a file to clusters", *names], rows)]
