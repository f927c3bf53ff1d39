"""The variance-to-mean ratio, which measures each feature's overdispersion without a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._adapter.accessors import takes_accessors
from .._errors import InputError
from ..core.data.containers import Matrix, as_matrix, read_rows

#: A chunk of cells spans about so many entries, zeros included, which bounds the memory that is needed.
_ENTRIES_AT_ONCE = 2**24


@takes_accessors
def variance_to_mean(data: Any, *, layer: str | None = None) -> pd.Series | np.ndarray:
    """Each feature's sample variance over its mean. Poisson counts give 1, overdispersed counts more.

    Parameters
    ----------
    data
        An AnnData, or a cells x features array of counts. It is read in slices of cells, and a sparse
        matrix stays sparse.
    layer
        The AnnData's layer that holds the counts, in place of ``X``.

    Returns
    -------
    A Series indexed by ``var_names`` for an AnnData, and otherwise an array. All-zero features get NaN.

    Examples
    --------
    >>> import overgfm_sc as og
    >>> og.metrics.variance_to_mean([[0, 1], [4, 1]])
    array([4., 0.])
    """
    if isinstance(data, AnnData):
        ratios = _ratios(as_matrix(_layer_or_x(data, layer), "The data"))
        return pd.Series(ratios, index=data.var_names, name="variance_to_mean")
    if isinstance(getattr(data, "mod", None), Mapping):
        raise InputError(f"This takes one modality. Pass mdata[name], with a name of {list(data.mod)}.")
    if layer is not None:
        raise InputError("Only an AnnData has layers. Leave `layer` out for an array.")
    return _ratios(as_matrix(data, "The data"))


def _layer_or_x(adata: AnnData, layer: str | None) -> Any:
    # Newer releases of anndata list X among the layers, under the name None.
    layers = [name for name in adata.layers if name is not None]
    if layer is not None and layer not in layers:
        raise InputError(f"There is no layer {layer!r}. Choose one of {layers}, or leave `layer` out for X.")
    matrix = adata.X if layer is None else adata.layers[layer]
    if matrix is None:
        raise InputError(f"X is empty. Pass one of {layers} as `layer`.")
    return matrix


def _ratios(matrix: Matrix) -> np.ndarray:
    """Return each column's sample variance over its mean, or NaN where the mean is zero.

    The rows are read in chunks. Let the n rows seen so far have the mean m and the sum of squares S about
    it, and the next k rows the mean m + d and the sum of squares T. Together they have

        the mean  m + d k / (n + k)    and the sum of squares  S + T + d^2 n k / (n + k).

    Pooling centred sums in this way avoids the cancellation in E[x^2] - E[x]^2.
    """
    if matrix.shape[0] < 2:
        raise InputError(f"The data has shape {matrix.shape}. Pass cells x features, with two cells or more.")
    n_cells, n_features = matrix.shape
    cells_at_once = max(_ENTRIES_AT_ONCE // n_features, 1)
    means = np.zeros(n_features)
    squares = np.zeros(n_features)
    for n_seen in range(0, n_cells, cells_at_once):
        n_new = min(cells_at_once, n_cells - n_seen)
        n_pooled = n_seen + n_new
        chunk_means, chunk_squares = _moments(read_rows(matrix, slice(n_seen, n_pooled)))
        differences = chunk_means - means
        squares += chunk_squares + differences**2 * (n_seen * n_new / n_pooled)
        means += differences * (n_new / n_pooled)
    variances = squares / (n_cells - 1)
    return np.divide(variances, means, out=np.full(n_features, np.nan), where=means > 0)


def _moments(chunk: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean, and its sum of squares about that mean."""
    n_cells, n_features = chunk.shape
    values = chunk.data.astype(float)
    columns = chunk.indices
    if not np.isfinite(values).all() or (values < 0).any():
        raise InputError(
            "The data holds negative, NaN or infinite values. Pass raw counts, or their `layer`."
        )
    means = np.bincount(columns, weights=values, minlength=n_features) / n_cells
    stored_squares = np.bincount(columns, weights=np.square(values - means[columns]), minlength=n_features)
    # Each zero that is not stored adds (0 - mean)^2.
    n_zeros = n_cells - np.bincount(columns, minlength=n_features)
    return means, stored_squares + n_zeros * means**2
