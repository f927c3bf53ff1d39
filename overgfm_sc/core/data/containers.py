"""The one place where a fit reads a user's matrix. Every container becomes canonical CSR here."""

from typing import Any, Protocol, TypeGuard

import numpy as np
from scipy import sparse

from ..._errors import InputError
from ..numerics.sparse_rows import Rows, from_rows, row_span
from .memory_limit import available_bytes, in_gigabytes

#: The bytes that the index of one non-zero takes at most.
INDEX_BYTES = 8


class Matrix(Protocol):
    """A cells x features matrix whose rows can be sliced. It is dense, CSR, on disk or a Dask array."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: np.ndarray | slice, /) -> Any: ...


class DaskMatrix(Matrix, Protocol):
    """A Dask array, described so that Dask need not be imported."""

    #: For each axis, the sizes of the blocks along it.
    chunks: tuple[tuple[int, ...], ...]


def is_dask(matrix: object) -> TypeGuard[DaskMatrix]:
    return hasattr(matrix, "__dask_graph__") and hasattr(matrix, "numblocks")  # xarray has only the first


class Held:
    """A matrix that is known to be canonical, so that its rows are read without a check or a copy."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._matrix = matrix
        self.shape = matrix.shape

    def __getitem__(self, rows: np.ndarray | slice, /) -> sparse.csr_array:
        return row_span(self._matrix, rows) if isinstance(rows, slice) else self._matrix[rows]


def as_matrix(values: Any, name: str) -> Matrix:
    """Return `values` in a form whose rows can be sliced, without reading a lazy one.

    Anything but a two-dimensional, non-empty matrix of real numbers is refused.
    """
    matrix = _sliceable(values, name)
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise InputError(f"{name} has shape {matrix.shape}. Pass cells x features, at least one of each.")
    if np.dtype(matrix.dtype).kind not in "biuf":
        raise InputError(f"{name} has dtype {matrix.dtype}. Convert it to real numbers.")
    return matrix


def _sliceable(values: Any, name: str) -> Any:
    """Convert `values` as little as its kind of container needs for its rows to be sliced."""
    if sparse.issparse(values):
        return values if values.format == "csr" or values.ndim != 2 else _to_csr(values)
    if is_dask(values):
        return _with_known_shape(values)
    if hasattr(type(values), "to_memory") and hasattr(values, "format"):  # anndata's sparse matrix on disk
        return values if values.format == "csr" else _load_as_csr(values, name)
    if hasattr(type(values), "chunks") and hasattr(values, "dtype"):  # a dense array of h5py or zarr
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a matrix of numbers: {error}.") from error


def _with_known_shape(array: Any) -> Matrix:
    """Return a Dask array whose shape holds no NaN, as it does after indexing by a lazy mask."""
    if np.isnan(array.shape).any():
        return array.copy().compute_chunk_sizes()
    return array


def _to_csr(matrix: sparse.sparray) -> sparse.csr_array:
    # COO sums its duplicates as it converts, which must not overflow a small integer type.
    if matrix.format == "coo" and matrix.dtype.kind in "iu":
        matrix = sparse.coo_array((matrix.data.astype(float), matrix.coords), shape=matrix.shape)
    return matrix.tocsr()


def _load_as_csr(stored: Any, name: str) -> Matrix:
    """Load a CSC matrix from disk, where it cannot be read a few cells at a time."""
    n_nonzero = stored.group["data"].shape[0]
    # The CSC and the CSR form are both in memory during the conversion.
    needed = 2 * (INDEX_BYTES + stored.dtype.itemsize) * n_nonzero
    if needed > available_bytes():
        raise InputError(
            f"{name} is stored on disk by columns (CSC), so it must be loaded whole, and its "
            f"{in_gigabytes(needed)} exceed the available memory. Write it again as CSR."
        )
    return stored.to_memory().tocsr()


def read_rows(
    matrix: Matrix, rows: np.ndarray | slice, columns: np.ndarray | None = None
) -> sparse.csr_array:
    """Return the given rows and columns of any container as canonical CSR. None takes every column."""
    if isinstance(rows, slice) and rows.start == rows.stop:
        return canonical(np.zeros((0, matrix.shape[1])), columns)
    if isinstance(rows, np.ndarray) and (np.diff(rows) < 0).any():
        # Files are read forwards only, so the rows are read in order and then put back as they were asked.
        ranks = np.argsort(np.argsort(rows))
        return read_rows(matrix, np.sort(rows), columns)[ranks]
    if isinstance(matrix, Held) and columns is None:
        return matrix[rows]

    block = row_span(matrix, rows) if sparse.issparse(matrix) and isinstance(rows, slice) else matrix[rows]
    if is_dask(matrix):
        return canonical(block.compute(scheduler="synchronous"), columns)
    return canonical(block, columns)


def canonical(block: Any, columns: np.ndarray | None) -> sparse.csr_array:
    """Return the given columns of an in-memory matrix as canonical CSR. None takes every column.

    Canonical CSR has sorted int32 indices, and no duplicates or stored zeros. Its values are float32 where
    that is exact, and else float64. The result shares those arrays of `block` that need no change, so it must
    not be written to.
    """
    block = _columns_as_csr(block, columns)
    n_stored = block.indptr[-1]
    stored_values = block.data[:n_stored]
    with np.errstate(over="ignore"):
        values = _for_kernels(stored_values, np.float32)
    if block.dtype != np.float32 and not np.array_equal(values, stored_values):
        values = _for_kernels(stored_values, float)
    indptr = _for_kernels(block.indptr, np.int32)
    indices = _for_kernels(block.indices[:n_stored], np.int32)
    result = from_rows(Rows(indptr, indices, values), block.shape[1])
    if result.has_canonical_format and values.all():
        return result

    result = result.copy()
    result.sum_duplicates()
    result.eliminate_zeros()
    return result.sign() if block.dtype == bool else result  # True stored twice is still True


def _columns_as_csr(block: Any, columns: np.ndarray | None) -> sparse.csr_array:
    if sparse.issparse(block):
        return block.tocsr() if columns is None else block.tocsr()[:, columns]
    dense = np.asarray(block) if columns is None else np.asarray(block)[:, columns]
    dtype = np.float32 if dense.dtype == np.float32 else float
    return sparse.csr_array(dense.astype(dtype, copy=False))


def _for_kernels(array: np.ndarray, dtype: type) -> np.ndarray:
    """Return a contiguous, writeable array, copied only if need be. numba compiles anew for any other."""
    return np.require(array, dtype, ["C_CONTIGUOUS", "WRITEABLE"])
