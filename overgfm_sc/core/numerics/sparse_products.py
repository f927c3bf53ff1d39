"""Sparse times thin dense matrices, several times as fast as SciPy's for a few dozen columns."""

from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from scipy import sparse

from .jit import Intrinsic, kernel
from .sparse_rows import Rows

#: float32 values in the widest vector register.
LANES = 16


@intrinsic(prefer_literal=True)
def _row_product(
    _: object,
    indices: types.Array,
    data: types.Array,
    own: types.Array,
    other: types.Array,
    at: types.UniTuple,
    n_vectors: types.IntegerLiteral,
    transposed: types.BooleanLiteral,
) -> Intrinsic:
    """A strip of `n_vectors` x 16 columns of one sparse row's product. LLVM leaves so short a loop scalar.

    `at` is (the row's first entry, its end, the row, the strip's first column, the dense width). The row of
    `own` stays in registers: it sums rows of `other`, or if `transposed` is added to them.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        vector, word = ir.VectorType(ir.FloatType(), LANES), ir.IntType(64)
        columns, values, fixed, moving = (
            context.make_array(signature.args[k])(context, builder, args[k]).data for k in range(4)
        )
        first, end, row, lane, width = cgutils.unpack_tuple(builder, args[4])

        def strip(base: ir.Value, row: ir.Value) -> list[ir.Value]:
            start = builder.gep(base, [builder.add(builder.mul(row, width), lane)])
            start = builder.bitcast(start, vector.as_pointer())
            return [builder.gep(start, [word(k)]) for k in range(n_vectors.literal_value)]

        held = [cgutils.alloca_once_value(builder, builder.load(p, align=4)) for p in strip(fixed, row)]
        with cgutils.for_range(builder, end, start=first) as loop:
            column, value = (builder.load(builder.gep(p, [loop.index])) for p in (columns, values))
            value = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
            value = builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), LANES)(None))
            column = column if column.type == word else builder.zext(column, word)
            for pair in zip(held, strip(moving, column), strict=True):
                target, source = pair[::-1] if transposed.literal_value else pair
                scaled = builder.fmul(value, builder.load(source, align=4), flags=["contract"])
                total = builder.fadd(builder.load(target, align=4), scaled, flags=["contract"])
                builder.store(total, target, align=4)
        for register, pointer in (
            () if transposed.literal_value else zip(held, strip(fixed, row), strict=True)
        ):
            builder.store(builder.load(register), pointer, align=4)

    return types.void(indices, data, own, other, at, n_vectors, transposed), generate


@kernel
def _multiply(matrix: Rows, dense: np.ndarray, product: np.ndarray, transposed: bool) -> None:
    indptr, indices, data = matrix
    width = dense.shape[1]
    for lane in range(0, width, 2 * LANES):
        for i in range(len(indptr) - 1):
            at = np.int64(indptr[i]), np.int64(indptr[i + 1]), i, lane, width
            if transposed and lane + LANES < width:
                _row_product(indices, data, dense, product, at, 2, True)
            elif transposed:
                _row_product(indices, data, dense, product, at, 1, True)
            elif lane + LANES < width:
                _row_product(indices, data, product, dense, at, 2, False)
            else:
                _row_product(indices, data, product, dense, at, 1, False)


def _aligned_zeros(n_rows: int, width: int) -> np.ndarray:
    """Rows that start on cache lines, so that no vector straddles two."""
    buffer = np.zeros(n_rows * width + LANES, np.float32)
    skip = -buffer.ctypes.data // 4 % LANES
    return buffer[skip : skip + n_rows * width].reshape(n_rows, width)


def aligned(dense: np.ndarray) -> np.ndarray:
    """As the products take it: in float32, with zero columns added to fill the last vector."""
    is_ready = dense.dtype == np.float32 and dense.flags.c_contiguous and dense.shape[1] % LANES == 0
    if is_ready and dense.ctypes.data % (4 * LANES) == 0:
        return dense
    padded = _aligned_zeros(len(dense), -(-dense.shape[1] // LANES) * LANES)
    padded[:, : dense.shape[1]] = dense
    return padded


def multiply(matrix: sparse.csr_array, dense: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """matrix @ dense, or matrix.T @ dense, in float32."""
    padded, data = aligned(dense), matrix.data.astype(np.float32, copy=False)
    product = _aligned_zeros(matrix.shape[transposed], padded.shape[1])
    _multiply(Rows(matrix.indptr, matrix.indices, data), padded, product, transposed)
    return product[:, : dense.shape[1]]


@kernel
def _column_sums(values: Rows, weights: np.ndarray, offsets: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(weights)):
        first, end, weight = values.indptr[i], values.indptr[i + 1], np.float64(weights[i])
        columns, data, offset = values.indices[first:end], values.data[first:end], offsets[i]
        for k in range(len(data)):
            j, weighted = np.uint32(columns[k]), weight * data[k]
            sums[j, 0] += weighted * data[k]
            sums[j, 1] += weighted
            sums[j, 2] += weighted * offset


def column_sums(
    matrix: sparse.csr_array, weights: np.ndarray | None, offsets: np.ndarray | None
) -> np.ndarray:
    """Three rows: weighted sums of the columns' squares, of their values, and of those times `offsets`."""
    sums, n_rows = np.zeros((matrix.shape[1], 3)), matrix.shape[0]
    weights = np.ones(n_rows, np.float32) if weights is None else weights
    _column_sums(
        Rows.of(matrix), weights, np.zeros(n_rows) if offsets is None else offsets.astype(float), sums
    )
    return sums.T


@kernel
def _residual_squares(
    values: Rows,
    known: Rows,
    coefficients: np.ndarray,
    weights: np.ndarray,
    gram: np.ndarray,
    sums: np.ndarray,
) -> None:
    for i in range(len(sums)):
        first, end = values.indptr[i], values.indptr[i + 1]
        columns, data, total = values.indices[first:end], values.data[first:end], 0.0
        terms = range(known.indptr[i], known.indptr[i + 1])
        for k in range(len(data)):
            total += weights[np.uint32(columns[k])] * data[k] * data[k]
        for t in terms:
            own, product = coefficients[known.indices[t]], 0.0
            for k in range(len(data)):
                product += weights[np.uint32(columns[k])] * data[k] * own[np.uint32(columns[k])]
            total -= 2 * known.data[t] * product
            for u in terms:
                total += known.data[t] * gram[known.indices[t], known.indices[u]] * known.data[u]
        sums[i] = total


def residual_squares(
    matrix: sparse.csr_array,
    known: sparse.csr_array,
    coefficients: np.ndarray,
    weights: np.ndarray | float,
    gram: np.ndarray,
) -> np.ndarray:
    """(matrix - known @ coefficients) ** 2 @ weights. `gram` is the coefficients' under those weights."""
    sums, weights = np.empty(matrix.shape[0]), np.full(matrix.shape[1], weights, float)
    _residual_squares(Rows.of(matrix), Rows.of(known), coefficients, weights, gram, sums)
    return sums
