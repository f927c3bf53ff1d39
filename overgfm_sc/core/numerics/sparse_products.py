"""Products of a sparse matrix with a thin dense one, and weighted sums over its columns and rows.

For a few dozen dense columns, `multiply` is several times as fast as SciPy, because its inner loop is
written as LLVM vector instructions. That uses internals of numba, which a later release may change. If the
loop cannot be compiled, SciPy's product takes its place.
"""

from collections.abc import Sequence
from functools import cache
from math import ceil
from typing import TYPE_CHECKING

import numpy as np
from numba import types
from numba.extending import intrinsic
from scipy import sparse

from ..._errors import warn
from .jit import Intrinsic, kernel
from .sparse_rows import Rows

if TYPE_CHECKING:
    from llvmlite.ir import IRBuilder, Value
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

#: The number of float32 values in the widest vector register, and in a cache line.
LANES = 16
_FLOAT_BYTES = 4


@intrinsic(prefer_literal=True)
def _row_product(
    _: object,
    indices: types.Array,
    data: types.Array,
    by_row: types.Array,
    by_column: types.Array,
    position: types.UniTuple,
    n_vectors: types.IntegerLiteral,
    transposed: types.BooleanLiteral,
) -> Intrinsic:
    """Emit the product of one sparse row with a strip of `n_vectors` x `LANES` dense columns.

    `by_row` has a row for each row of the sparse matrix, and `by_column` for each of its columns. `position`
    is (the sparse row's first entry, its end, the row, the strip's first column, the dense width). The code
    is that of this loop, which LLVM would leave scalar because the strip is so short::

        for k in range(first, end):
            if transposed:
                by_column[indices[k], strip] += data[k] * by_row[row, strip]
            else:
                by_row[row, strip] += data[k] * by_column[indices[k], strip]

    `by_row[row, strip]` stays in registers throughout.
    """

    def generate(
        context: "BaseContext", builder: "IRBuilder", signature: "Signature", args: "Sequence[Value]"
    ) -> None:
        # These are imported while compiling, so that the module still loads if they have moved.
        from llvmlite import ir
        from numba.core import cgutils

        vector = ir.VectorType(ir.FloatType(), LANES)
        int32 = ir.IntType(32)
        int64 = ir.IntType(64)

        def address_of(argument: int) -> ir.Value:
            array_type = context.make_array(signature.args[argument])
            return array_type(context, builder, args[argument]).data

        indices_address, data_address, by_row_address, by_column_address = map(address_of, range(4))
        first, end, row, strip_start, width = cgutils.unpack_tuple(builder, args[4])

        def strip_pointers(address: ir.Value, dense_row: ir.Value) -> list[ir.Value]:
            """Return a pointer to each vector of the strip, in one row of a dense matrix."""
            offset = builder.add(builder.mul(dense_row, width), strip_start)
            start = builder.bitcast(builder.gep(address, [offset]), vector.as_pointer())
            return [builder.gep(start, [int64(k)]) for k in range(n_vectors.literal_value)]

        def broadcast(value: ir.Value) -> ir.Value:
            """Return a vector with the value in every lane."""
            in_first_lane = builder.insert_element(vector(ir.Undefined), value, int32(0))
            all_zeros = ir.VectorType(int32, LANES)(None)
            return builder.shuffle_vector(in_first_lane, in_first_lane, all_zeros)

        def add_scaled(target: ir.Value, scale: ir.Value, source: ir.Value) -> None:
            scaled = builder.fmul(scale, builder.load(source, align=_FLOAT_BYTES), flags=["contract"])
            total = builder.fadd(builder.load(target, align=_FLOAT_BYTES), scaled, flags=["contract"])
            builder.store(total, target, align=_FLOAT_BYTES)

        row_pointers = strip_pointers(by_row_address, row)
        registers = [
            cgutils.alloca_once_value(builder, builder.load(pointer, align=_FLOAT_BYTES))
            for pointer in row_pointers
        ]
        with cgutils.for_range(builder, end, start=first) as loop:
            column = builder.load(builder.gep(indices_address, [loop.index]))
            value = broadcast(builder.load(builder.gep(data_address, [loop.index])))
            if column.type != int64:
                column = builder.zext(column, int64)
            for register, pointer in zip(registers, strip_pointers(by_column_address, column), strict=True):
                if transposed.literal_value:
                    add_scaled(pointer, value, register)
                else:
                    add_scaled(register, value, pointer)
        if not transposed.literal_value:
            for register, pointer in zip(registers, row_pointers, strict=True):
                builder.store(builder.load(register), pointer, align=_FLOAT_BYTES)

    return types.void(indices, data, by_row, by_column, position, n_vectors, transposed), generate


@kernel
def _add_product(matrix: Rows, dense: np.ndarray, product: np.ndarray, transposed: bool) -> None:
    """Add matrix @ dense, or matrix.T @ dense, to `product`. The width must be a multiple of `LANES`."""
    indptr, indices, data = matrix
    width = dense.shape[1]
    for strip_start in range(0, width, 2 * LANES):
        for i in range(len(indptr) - 1):
            position = (np.int64(indptr[i]), np.int64(indptr[i + 1]), i, strip_start, width)
            # The last two arguments must be literals, so each case has a call to itself.
            if transposed and strip_start + LANES < width:
                _row_product(indices, data, dense, product, position, 2, True)
            elif transposed:
                _row_product(indices, data, dense, product, position, 1, True)
            elif strip_start + LANES < width:
                _row_product(indices, data, product, dense, position, 2, False)
            else:
                _row_product(indices, data, product, dense, position, 1, False)


def padded_width(n_columns: int) -> int:
    """Round a number of columns up to whole vectors."""
    return ceil(n_columns / LANES) * LANES


def _aligned_zeros(n_rows: int, width: int) -> np.ndarray:
    """Return float32 zeros whose rows start on cache lines, so that no vector straddles two."""
    buffer = np.zeros(n_rows * width + LANES, np.float32)
    n_skipped = (-buffer.ctypes.data // _FLOAT_BYTES) % LANES
    return buffer[n_skipped : n_skipped + n_rows * width].reshape(n_rows, width)


def aligned(dense: np.ndarray) -> np.ndarray:
    """Return the matrix in float32, on cache lines, and with zero columns that fill its last vector.

    `multiply` needs this layout. A caller that uses one matrix in many products can convert it once.
    """
    n_rows, n_columns = dense.shape
    has_layout = dense.dtype == np.float32 and dense.flags.c_contiguous and n_columns % LANES == 0
    if has_layout and dense.ctypes.data % (_FLOAT_BYTES * LANES) == 0:
        return dense
    padded = _aligned_zeros(n_rows, padded_width(n_columns))
    padded[:, :n_columns] = dense
    return padded


@cache
def _kernel_compiles() -> bool:
    """Try the compiled product once on a tiny matrix, and warn if the installed numba cannot build it."""
    one = Rows(np.array([0, 1], np.int32), np.zeros(1, np.int32), np.ones(1, np.float32))
    try:
        _add_product(one, _aligned_zeros(1, LANES), _aligned_zeros(1, LANES), False)
    except Exception as error:  # changed internals can raise an error of any type
        warn(
            f"This release of numba cannot compile the fast sparse product ({type(error).__name__}), so "
            "SciPy's slower one is used. Upgrade this package, or install an earlier numba."
        )
        return False
    return True


def _scipy_product(matrix: sparse.csr_array, dense: np.ndarray, *, transposed: bool) -> np.ndarray:
    # SciPy cannot read the 16-bit indices of `with_short_indices`.
    indices = matrix.indices.astype(matrix.indptr.dtype, copy=False)
    values = matrix.data.astype(np.float32, copy=False)
    readable = sparse.csr_array((values, indices, matrix.indptr), shape=matrix.shape)
    dense = dense.astype(np.float32, copy=False)
    return readable.T @ dense if transposed else readable @ dense


def multiply(matrix: sparse.csr_array, dense: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """Return matrix @ dense, or matrix.T @ dense, in float32."""
    if not _kernel_compiles():
        return _scipy_product(matrix, dense, transposed=transposed)
    rows = Rows(matrix.indptr, matrix.indices, matrix.data.astype(np.float32, copy=False))
    padded = aligned(dense)
    n_product_rows = matrix.shape[1] if transposed else matrix.shape[0]
    product = _aligned_zeros(n_product_rows, padded.shape[1])
    _add_product(rows, padded, product, transposed)
    return product[:, : dense.shape[1]]


@kernel
def _column_sums(matrix: Rows, weights: np.ndarray, offsets: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(weights)):
        first = matrix.indptr[i]
        end = matrix.indptr[i + 1]
        columns = matrix.indices[first:end]
        values = matrix.data[first:end]
        weight = np.float64(weights[i])
        offset = offsets[i]
        for k in range(len(values)):
            j = np.uint32(columns[k])
            weighted = weight * values[k]
            sums[j, 0] += weighted * values[k]
            sums[j, 1] += weighted
            sums[j, 2] += weighted * offset


def column_sums(
    matrix: sparse.csr_array, weights: np.ndarray | None, offsets: np.ndarray | None
) -> np.ndarray:
    """Return three rows, which hold each column's sums of w x^2, of w x and of w x a.

    Each row of the matrix has a weight w, by default 1, and an offset a, by default 0.
    """
    n_rows, n_columns = matrix.shape
    weights = np.ones(n_rows, np.float32) if weights is None else weights
    offsets = np.zeros(n_rows) if offsets is None else offsets.astype(float)
    sums = np.zeros((n_columns, 3))
    _column_sums(Rows.of(matrix), weights, offsets, sums)
    return sums.T


@kernel
def _residual_squares(
    matrix: Rows,
    known: Rows,
    coefficients: np.ndarray,
    weights: np.ndarray,
    gram: np.ndarray,
    sums: np.ndarray,
) -> None:
    for i in range(len(sums)):
        first = matrix.indptr[i]
        end = matrix.indptr[i + 1]
        columns = matrix.indices[first:end]
        values = matrix.data[first:end]
        terms = range(known.indptr[i], known.indptr[i + 1])
        total = 0.0
        for k in range(len(values)):
            total += weights[np.uint32(columns[k])] * values[k] * values[k]
        for term in terms:
            effects = coefficients[known.indices[term]]
            product = 0.0
            for k in range(len(values)):
                product += weights[np.uint32(columns[k])] * values[k] * effects[np.uint32(columns[k])]
            total -= 2 * known.data[term] * product
            for other in terms:
                total += (
                    known.data[term] * gram[known.indices[term], known.indices[other]] * known.data[other]
                )
        sums[i] = total


def residual_squares(
    matrix: sparse.csr_array,
    known: sparse.csr_array,
    coefficients: np.ndarray,
    weights: np.ndarray | float,
    gram: np.ndarray,
) -> np.ndarray:
    """Return (matrix - known @ coefficients) ** 2 @ weights, without forming the dense residuals.

    For a row x of the matrix and its row k of `known`, that is x' W x - 2 k' C W x + k' G k. Here C is the
    coefficients, W has the weights on its diagonal, and `gram` must be G = C W C'.
    """
    n_rows, n_columns = matrix.shape
    sums = np.empty(n_rows)
    weights = np.full(n_columns, weights, float)
    _residual_squares(Rows.of(matrix), Rows.of(known), coefficients, weights, gram, sums)
    return sums
