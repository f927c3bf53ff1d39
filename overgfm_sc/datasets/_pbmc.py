"""The offline example."""

import numpy as np
from anndata import AnnData
from scipy import sparse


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
    if "counts" in source.layers:  # from scanpy 1.13, where a preset may leave .raw empty
        counts = sparse.csr_matrix(source.layers["counts"], dtype=np.float64)
    else:
        counts = sparse.csr_matrix(source.raw.X, dtype=np.float64)
        totals = np.repeat(source.obs["n_counts"].to_numpy(), np.diff(counts.indptr))
        counts.data = np.rint(np.expm1(counts.data) * totals / 1e4)
    counts.eliminate_zeros()
    return AnnData(
        counts.astype(np.float32),
        obs=source.obs["bulk_labels"].rename_axis(None).to_frame("label"),
        var=source.var[[]].rename_axis(None),
    )
