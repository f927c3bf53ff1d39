"""Cuts and transforms of CSR matrices that copy as little as they can.

The kernels cast their indices to unsigned integers, which spares them numba's check for negative ones.
"""

from copy import copy
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from .jit import kernel
from .vecmath import EXP_REMAINDER_RANGE, ONE, exp, exp_remainder, f32, log1p

#: Scaled values are held below this, so that they stay finite in float32.
_MAX_SCALED = f32(1e38)


class Rows(NamedTuple):
    """The three arrays of a CSR matrix, which numba can take where it cannot take SciPy's object."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array | None) -> Self:
        """Return the matrix's arrays without a copy, or empty arrays for None."""
        if matrix is None:
            return cls(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.float32))
        return cls(matrix.indptr, matrix.indices, matrix.data)


def with_values(matrix: sparse.csr_array, data: np.ndarray) -> sparse.csr_array:
    """Return a matrix that shares the index arrays of `matrix`, and holds `data` as its values."""
    if data is matrix.data:
        return matrix
    result = copy(matrix)  # skips the constructor's checks, which hold the GIL
    result.data = data
    return result


@lru_cache(64)
def _empty(n_rows: int, n_columns: int) -> sparse.csr_array:
    return sparse.csr_array((n_rows, n_columns))


def from_rows(rows: Rows, n_columns: int) -> sparse.csr_array:
    """Wrap three arrays as a matrix, as they are.

    SciPy's constructor would check the arrays, and copy any that is a small part of a larger one.
    """
    n_rows = len(rows.indptr) - 1
    matrix = copy(_empty(n_rows, n_columns))
    matrix.indptr, matrix.indices, matrix.data = rows
    return matrix


def with_short_indices(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix with 16-bit column indices, if it has few enough columns.

    That saves a quarter of its memory. This package's kernels can read the result, but SciPy cannot.
    """
    if matrix.shape[1] > np.iinfo(np.uint16).max:
        return matrix
    rows = Rows(matrix.indptr, matrix.indices.astype(np.uint16), matrix.data)
    return from_rows(rows, matrix.shape[1])


def row_span(matrix: sparse.csr_array, rows: slice) -> sparse.csr_array:
    """Return matrix[rows] for consecutive rows, sharing the matrix's memory."""
    indptr = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(indptr[0], indptr[-1])
    span = Rows(indptr - indptr[0], matrix.indices[entries], matrix.data[entries])
    return from_rows(span, matrix.shape[1])


@kernel
def _pick_columns(matrix: Rows, new_column: np.ndarray, picked: Rows) -> None:
    """Copy the entries into `picked`, each to its `new_column`. Those whose new column is -1 are dropped."""
    indptr, indices, data = matrix
    n_picked = 0
    for i in range(len(indptr) - 1):
        for k in range(indptr[i], indptr[i + 1]):
            column = new_column[np.uint32(indices[np.uint64(k)])]
            value = data[np.uint64(k)]
            picked.indices[np.uint64(n_picked)] = column
            picked.data[np.uint64(n_picked)] = value
            # An entry that is not wanted is written over by the next, which costs less than a branch.
            n_picked += column >= 0
        picked.indptr[i + 1] = n_picked


def pick_columns(matrix: sparse.csr_array, columns: np.ndarray) -> sparse.csr_array:
    """Return matrix[:, columns], for columns in increasing order."""
    new_column = np.full(matrix.shape[1], -1, np.int32)
    new_column[columns] = np.arange(len(columns))
    picked = Rows(np.zeros_like(matrix.indptr), np.empty_like(matrix.indices), np.empty_like(matrix.data))
    _pick_columns(Rows.of(matrix), new_column, picked)
    # Resizing in place gives the unused memory back without a copy.
    n_picked = picked.indptr[-1]
    picked.indices.resize(n_picked, refcheck=False)
    picked.data.resize(n_picked, refcheck=False)
    return from_rows(picked, len(columns))


@kernel
def _scale_rows(rows: Rows, factors: np.ndarray, logs: bool, caps: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(factors)):
        first = rows.indptr[i]
        end = rows.indptr[i + 1]
        columns = rows.indices[first:end]
        values = rows.data[first:end]
        result = out[first:end]
        # Each step has a loop to itself, so that it vectorises. A step that is not wanted has an empty range.
        for k in range(len(values)):
            result[k] = min(values[k] * factors[i], _MAX_SCALED)
        for k in range(len(values) if logs else 0):
            result[k] = log1p(result[k])
        for k in range(len(values) if len(caps) else 0):
            result[k] = min(result[k], caps[np.uint32(columns[k])])


def scale_rows(
    matrix: sparse.csr_array, factors: np.ndarray, *, logs: bool = False, caps: np.ndarray | None = None
) -> sparse.csr_array:
    """Return the matrix in float32, with each row multiplied by its factor.

    With `logs`, log1p of each product is taken. With `caps`, each result is then held below its column's cap.
    """
    scaled = np.empty(len(matrix.data), np.float32)
    caps = np.array([] if caps is None else caps, np.float32)
    _scale_rows(Rows.of(matrix), factors.astype(np.float32), logs, caps, scaled)
    return with_values(matrix, scaled)


@kernel
def thinning_slopes(logs: Rows, sizes: np.ndarray, weights: np.ndarray, slopes: np.ndarray) -> None:
    """Add to `slopes` each column's weighted sum of x (g(x) - g(x - 1)) - x g'(x).

    `logs` holds g(x) = log1p(x / size), from which x is recovered. For an x below 1, g(0) stands in for
    g(x - 1). `sizes` and `weights` have a value for each row.
    """
    terms = np.empty(len(slopes), np.float32)
    for i in range(len(sizes)):
        first = logs.indptr[i]
        end = logs.indptr[i + 1]
        size = sizes[i]
        columns = logs.indices[first:end]
        g = logs.data[first:end]
        for k in range(len(g)):
            # This is x / size = exp(g) - 1, by the series where the subtraction would cancel.
            scaled = g[k] + exp_remainder(g[k]) if g[k] < EXP_REMAINDER_RANGE else exp(g[k]) - ONE
            one_count = min(ONE / size, scaled)
            difference = log1p(one_count / (ONE + (scaled - one_count)))  # g(x) - g(x - 1)
            terms[k] = scaled * (size * difference - ONE / (ONE + scaled))
        for k in range(len(g)):
            slopes[np.uint32(columns[k])] += weights[i] * terms[k]
