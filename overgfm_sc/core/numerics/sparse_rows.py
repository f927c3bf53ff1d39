"""CSR matrices as kernels take them: cuts and transforms that copy as little as they can."""

from copy import copy
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from .jit import kernel
from .vecmath import ONE, exp, exp_remainder, f32, log1p


class Rows(NamedTuple):
    """A CSR matrix as kernels take it."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array | None) -> Self:
        """None gives no rows."""
        if matrix is None:
            return cls(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.float32))
        return cls(matrix.indptr, matrix.indices, matrix.data)


def with_values(matrix: sparse.csr_array, data: np.ndarray) -> sparse.csr_array:
    """A matrix that shares `matrix`'s pattern."""
    if data is matrix.data:
        return matrix
    result = copy(matrix)  # skips the constructor's checks, which hold the GIL
    result.data = data
    return result


@lru_cache(64)
def _empty(n_rows: int, n_columns: int) -> sparse.csr_array:
    return sparse.csr_array((n_rows, n_columns))


def from_rows(rows: Rows, n_columns: int) -> sparse.csr_array:
    """The constructor would check the arrays, and copy any that is a small part of a larger one."""
    matrix = copy(_empty(len(rows.indptr) - 1, n_columns))
    matrix.indptr, matrix.indices, matrix.data = rows
    return matrix


def with_short_indices(matrix: sparse.csr_array) -> sparse.csr_array:
    """In three quarters of the memory, if it has few enough columns. Only our kernels can read it."""
    if matrix.shape[1] > np.iinfo(np.uint16).max:
        return matrix
    return from_rows(Rows.of(matrix)._replace(indices=matrix.indices.astype(np.uint16)), matrix.shape[1])


def row_span(matrix: sparse.csr_array, rows: slice) -> sparse.csr_array:
    """A run of rows that shares the matrix's memory."""
    indptr = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(indptr[0], indptr[-1])
    return from_rows(Rows(indptr - indptr[0], matrix.indices[entries], matrix.data[entries]), matrix.shape[1])


@kernel
def _pick(whole: Rows, position: np.ndarray, part: Rows) -> None:
    indptr, indices, data = whole
    n = 0
    for i in range(len(indptr) - 1):
        for k in range(indptr[i], indptr[i + 1]):
            column = position[np.uint32(indices[np.uint64(k)])]
            part.indices[np.uint64(n)], part.data[np.uint64(n)] = column, data[np.uint64(k)]
            n += column >= 0  # an entry that is not wanted is written over, which costs less than a branch
        part.indptr[i + 1] = n


def pick_columns(matrix: sparse.csr_array, columns: np.ndarray) -> sparse.csr_array:
    """matrix[:, columns], for columns in increasing order."""
    position = np.full(matrix.shape[1], -1, np.int32)
    position[columns] = np.arange(len(columns))
    part = Rows(np.zeros_like(matrix.indptr), np.empty_like(matrix.indices), np.empty_like(matrix.data))
    _pick(Rows.of(matrix), position, part)
    for array in part[1:]:
        array.resize(part.indptr[-1], refcheck=False)  # gives the rest back, without a copy
    return from_rows(part, len(columns))


@kernel
def _scale_rows(rows: Rows, factors: np.ndarray, logs: bool, caps: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(factors)):
        first, end = rows.indptr[i], rows.indptr[i + 1]
        columns, own, result = rows.indices[first:end], rows.data[first:end], out[first:end]
        for k in range(len(own)):
            result[k] = min(own[k] * factors[i], f32(1e38))
        for k in range(len(own) if logs else 0):
            result[k] = log1p(result[k])
        for k in range(len(own) if len(caps) else 0):
            result[k] = min(result[k], caps[np.uint32(columns[k])])


def scale_rows(
    matrix: sparse.csr_array, factors: np.ndarray, *, logs: bool = False, caps: np.ndarray | None = None
) -> sparse.csr_array:
    """In float32. `logs` then takes log1p, and `caps` are the columns' largest values."""
    scaled, caps = np.empty(len(matrix.data), np.float32), np.array(() if caps is None else caps, np.float32)
    _scale_rows(Rows.of(matrix), factors.astype(np.float32), logs, caps, scaled)
    return with_values(matrix, scaled)


@kernel
def thinning_slopes(logs: Rows, sizes: np.ndarray, weights: np.ndarray, slopes: np.ndarray) -> None:
    """Add each column's weighted sum of x (g(x) - g(x - 1)) - x g'(x), from g(x) = log1p(x / size)."""
    terms = np.empty(len(slopes), np.float32)
    for i in range(len(sizes)):
        first, end, size = logs.indptr[i], logs.indptr[i + 1], sizes[i]
        columns, data = logs.indices[first:end], logs.data[first:end]
        for k in range(len(data)):
            scaled = data[k] + exp_remainder(data[k]) if data[k] < f32(0.35) else exp(data[k]) - ONE
            step = min(ONE / size, scaled)
            terms[k] = scaled * (size * log1p(step / (ONE + (scaled - step))) - ONE / (ONE + scaled))
        for k in range(len(data)):
            slopes[np.uint32(columns[k])] += weights[i] * terms[k]
