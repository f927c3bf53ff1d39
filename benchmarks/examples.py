"""The code blocks of the manual's pages, and the file that some of them read."""

import re
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
from scipy import sparse

from .reporting import DATA


def blocks(page: Path, language: str = "python") -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def write_multiome(n_cells: int) -> None:
    """Some of the SNARE-seq cells in Cell Ranger ARC's format, in the working folder."""
    with h5py.File(DATA / "snare_cortex.h5mu") as file:
        rna, atac = (ad.io.read_elem(file["mod"][name]) for name in ("rna", "atac"))
    cells = np.random.default_rng(0).permutation(rna.obs_names)[:n_cells]
    counts = sparse.hstack([rna[cells].X, atac[cells].X], "csr", np.int32)
    names = np.array([*rna.var_names, *atac.var_names], "S")
    with h5py.File("filtered_feature_bc_matrix.h5", "w") as file:
        matrix = file.create_group("matrix")
        matrix.update(
            data=counts.data, indices=counts.indices, indptr=counts.indptr, shape=counts.shape[::-1]
        )
        matrix["barcodes"] = cells.astype("S")
        kinds = np.repeat([b"Gene Expression", b"Peaks"], [rna.n_vars, atac.n_vars])
        matrix.create_group("features").update(
            id=names, name=names, feature_type=kinds, genome=np.full(len(names), b"mm10")
        )
