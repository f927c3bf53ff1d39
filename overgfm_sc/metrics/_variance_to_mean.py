"""The variance-to-mean ratio."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._adapter.accessors import takes_accessors
from .._errors import InputError
from ..core.data.containers import Matrix, as_matrix, read_rows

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
    if not isinstance(data, AnnData):
        if isinstance(getattr(data, "mod", None), Mapping):
            raise InputError(f"This takes one modality. Pass mdata[name], with a name of {[*data.mod]}.")
        if layer is not None:
            raise InputError("Only an AnnData has layers. Leave `layer` out for an array.")
        return _ratio(as_matrix(data, "The data"))

    layers = [name for name in data.layers if name is not None]
    if layer is not None and layer not in layers:
        raise InputError(f"There is no layer {layer!r}. Choose one of {layers}, or leave `layer` out for X.")
    matrix = data.X if layer is None else data.layers[layer]
    if matrix is None:
        raise InputError(f"X is empty. Pass one of {layers} as `layer`.")
    return pd.Series(_ratio(as_matrix(matrix, "The data")), index=data.var_names, name="variance_to_mean")


def _ratio(matrix: Matrix) -> np.ndarray:
    if matrix.shape[0] < 2:
        raise InputError(f"The data has shape {matrix.shape}. Pass cells x features, with two cells or more.")
    n_cells, n_features = matrix.shape
    step = max(_ENTRIES_AT_ONCE // n_features, 1)
    mean, squares = np.zeros(n_features), np.zeros(n_features)
    for seen in range(0, n_cells, step):
        size = min(step, n_cells - seen)
        part_mean, part_squares = _moments(read_rows(matrix, slice(seen, seen + size)))
        # Pooling centred sums avoids the cancellation in E[x^2] - E[x]^2.
        shift = part_mean - mean
        squares += part_squares + shift**2 * (seen * size / (seen + size))
        mean += shift * (size / (seen + size))
    return np.divide(squares / (n_cells - 1), mean, out=np.full(n_features, np.nan), where=mean > 0)


def _moments(part: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean, and its sum of squares about that mean."""
    values, (n_cells, n_features) = part.data.astype(float), part.shape
    if not np.isfinite(values).all() or (values < 0).any():
        raise InputError(
            "The data holds negative, NaN or infinite values. Pass raw counts, or their `layer`."
        )
    mean = np.bincount(part.indices, values, n_features) / n_cells
    stored = np.bincount(part.indices, np.square(values - mean[part.indices]), n_features)
    return mean, stored + (n_cells - np.bincount(part.indices, minlength=n_features)) * mean**2
