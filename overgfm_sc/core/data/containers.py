"""The one place where a fit reads a user's matrix. Every container becomes canonical CSR here."""

from typing import Any, Protocol, TypeGuard

import numpy as np
from scipy import sparse

from ..._errors import InputError
from ..numerics.sparse_rows import Rows, from_rows, row_span
from .memory_limit import available_bytes, in_gigabytes


class Matrix(Protocol):
    """Cells x features whose rows can be sliced: dense, CSR, on disk or a Dask array."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: np.ndarray | slice, /) -> Any: ...


class DaskMatrix(Matrix, Protocol):
    #: For each axis, the sizes of the blocks along it.
    chunks: tuple[tuple[int, ...], ...]


def is_dask(matrix: object) -> TypeGuard[DaskMatrix]:
    return hasattr(matrix, "__dask_graph__") and hasattr(matrix, "numblocks")  # xarray has only the first


class Held:
    """A canonical matrix of the engine's own, whose rows are read without a copy."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._matrix, self.shape = matrix, matrix.shape

    def __getitem__(self, rows: np.ndarray | slice, /) -> sparse.csr_array:
        return row_span(self._matrix, rows) if isinstance(rows, slice) else self._matrix[rows]


def as_matrix(values: Any, name: str) -> Matrix:
    """Return `values` in a form whose rows can be sliced, without reading a lazy one."""
    matrix: Any
    if sparse.issparse(values):
        matrix = values if values.format == "csr" or values.ndim != 2 else _by_rows(values)
    elif is_dask(values):
        matrix = _with_known_shape(values)
    elif hasattr(type(values), "to_memory") and hasattr(values, "format"):
        matrix = values if values.format == "csr" else _load_by_rows(values, name)
    elif hasattr(type(values), "chunks") and hasattr(values, "dtype"):
        matrix = values
    elif isinstance(values, np.ma.MaskedArray):
        matrix = np.ma.filled(values.astype(float), np.nan)
    else:
        try:
            matrix = np.asarray(values)
            matrix = matrix.astype(float) if matrix.dtype == object else matrix
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is not a matrix of numbers: {error}.") from error
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise InputError(f"{name} has shape {matrix.shape}. Pass cells x features, at least one of each.")
    if np.dtype(matrix.dtype).kind not in "biuf":
        raise InputError(f"{name} has dtype {matrix.dtype}. Convert it to real numbers.")
    return matrix


def _with_known_shape(array: Any) -> Matrix:
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def _by_rows(matrix: sparse.sparray) -> sparse.csr_array:
    # COO sums its duplicates as it converts, which must not overflow a small integer type.
    if matrix.format == "coo" and matrix.dtype.kind in "iu":
        matrix = sparse.coo_array((matrix.data.astype(float), matrix.coords), shape=matrix.shape)
    return matrix.tocsr()


def _load_by_rows(stored: Any, name: str) -> Matrix:
    """CSC on disk cannot be read a few cells at a time."""
    needed = 2 * (8 + stored.dtype.itemsize) * stored.group["data"].shape[0]
    if needed > available_bytes():
        raise InputError(
            f"{name} is stored on disk by columns (CSC), so it must be loaded whole, and its "
            f"{in_gigabytes(needed)} exceed the available memory. Write it again as CSR."
        )
    return stored.to_memory().tocsr()


def read_rows(
    matrix: Matrix, rows: np.ndarray | slice, columns: np.ndarray | None = None
) -> sparse.csr_array:
    """Some rows of any container, as canonical CSR."""
    if isinstance(rows, slice) and rows.start == rows.stop:
        return canonical(np.zeros((0, matrix.shape[1])), columns)
    if isinstance(rows, np.ndarray) and (np.diff(rows) < 0).any():  # files are read forwards only
        return read_rows(matrix, np.sort(rows), columns)[np.argsort(np.argsort(rows))]
    if isinstance(matrix, Held) and columns is None:
        return matrix[rows]
    part = row_span(matrix, rows) if sparse.issparse(matrix) and isinstance(rows, slice) else matrix[rows]
    return canonical(part.compute(scheduler="synchronous") if is_dask(matrix) else part, columns)


def canonical(part: Any, columns: np.ndarray | None) -> sparse.csr_array:
    """With sorted indices and no duplicates or stored zeros, in float32 where that is exact.

    It shares the arrays of `part` that are already so, and must not be written to.
    """
    if sparse.issparse(part):
        part = part.tocsr() if columns is None else part.tocsr()[:, columns]
    else:
        part = np.asarray(part) if columns is None else np.asarray(part)[:, columns]
        part = sparse.csr_array(part.astype(np.float32 if part.dtype == np.float32 else float, copy=False))
    stored = slice(part.indptr[-1])
    with np.errstate(over="ignore"):
        values = np.require(part.data[stored], np.float32, ["C", "W"])
    if part.dtype != np.float32 and not np.array_equal(values, part.data[stored]):
        values = np.require(part.data[stored], float, ["C", "W"])
    indptr, indices = (np.require(own, np.int32, ["C", "W"]) for own in (part.indptr, part.indices[stored]))
    result = from_rows(Rows(indptr, indices, values), part.shape[1])
    if result.has_canonical_format and values.all():
        return result
    result = result.copy()
    result.sum_duplicates()
    result.eliminate_zeros()
    return result.sign() if part.dtype == bool else result  # True stored twice is still True
