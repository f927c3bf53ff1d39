"""The blood cells that ship with scanpy, as raw counts for examples that need no download."""

import numpy as np
from anndata import AnnData
from scipy import sparse

#: scanpy's copy holds log(1 + count * _TARGET_SUM / total), where the total is the cell's obs["n_counts"].
_TARGET_SUM = 1e4


def pbmc() -> AnnData:
    """Raw counts of 700 labelled blood cells, with no download.

    These are the cells of :func:`scanpy.datasets.pbmc68k_reduced` (Zheng et al. 2017), with its
    normalisation undone. Its 765 genes are already a selection, so there is no need to select again.

    Returns
    -------
    700 cells x 765 genes, with counts in a sparse ``X`` and ten cell types in ``obs["label"]``.

    Examples
    --------
    >>> import overgfm_sc as og
    >>> og.datasets.pbmc().shape
    (700, 765)
    """
    import scanpy as sc

    source = sc.datasets.pbmc68k_reduced()
    # From scanpy 1.13 there is a layer of counts, and a preset may leave .raw empty.
    if "counts" in source.layers:
        counts = sparse.csr_matrix(source.layers["counts"], dtype=np.float64)
    else:
        counts = sparse.csr_matrix(source.raw.X, dtype=np.float64)
        entries_per_cell = np.diff(counts.indptr)
        cell_totals = np.repeat(source.obs["n_counts"].to_numpy(), entries_per_cell)
        counts.data = np.rint(np.expm1(counts.data) * cell_totals / _TARGET_SUM)
    counts.eliminate_zeros()
    return AnnData(
        counts.astype(np.float32),
        obs=source.obs["bulk_labels"].rename_axis(None).to_frame("label"),
        var=source.var[[]].rename_axis(None),
    )
