"""The pass that makes a source's `Scan`, and refuses NaN and infinity."""

from typing import NamedTuple, Self

import numpy as np

from ..._errors import InputError
from ..data.scan import Scan
from ..data.sources import Source
from ..numerics.jit import kernel
from ..numerics.sparse_rows import Rows
from .chunks import Chunk
from .passes import over_cells
from .threads import Pool

# The columns of a table with a row for each feature. Those before `_LOW` add up over chunks.
_SUM = 0
_NONZERO = 1
_FRACTIONAL = 2
_NOT_FINITE = 3
_LOW = 4
_HIGH = 5
_N_COLUMNS = 6


class NotFiniteError(InputError):
    """The data holds NaN or infinity. The error says where, so that a caller can do without those values."""

    #: The positions of the features that hold any, among the source's.
    features: np.ndarray
    #: A mask of the cells that hold any.
    cells: np.ndarray


@kernel
def _tally(rows: Rows, totals: np.ndarray, has_fractions: np.ndarray, table: np.ndarray) -> None:
    """Fill in each row's total and flag, and enter its stored values in the features' `table`."""
    indptr, indices, data = rows
    for i in range(len(totals)):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            j = np.uint32(indices[np.uint64(k)])
            value = data[np.uint64(k)]
            total += value
            table[j, _SUM] += value
            table[j, _NONZERO] += 1
            if value - np.floor(value) != 0:  # also true of NaN and infinity
                table[j, _FRACTIONAL if np.isfinite(value) else _NOT_FINITE] += 1
                has_fractions[i] = True
            table[j, _LOW] = min(table[j, _LOW], value)
            table[j, _HIGH] = max(table[j, _HIGH], value)
        totals[i] = total


class _Range:
    """Minima and maxima. `+=` widens them, so that they merge over chunks like any other statistic."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low = low
        self.high = high

    def __iadd__(self, other: Self) -> Self:
        self.low = np.minimum(self.low, other.low)
        self.high = np.maximum(self.high, other.high)
        return self


class _Tally(NamedTuple):
    """The statistics of one chunk, or of several added up."""

    #: These two hold an array for each chunk, with a value for each cell.
    totals: list[np.ndarray]
    has_fractions: list[np.ndarray]
    n_present: int
    #: Features x the columns before `_LOW`.
    table: np.ndarray
    #: The range of each feature's non-zeros.
    extremes: _Range


def _scan_chunk(chunk: Chunk) -> _Tally:
    matrix = chunk.matrices[0]
    n_present, n_features = matrix.shape
    row_totals = np.zeros(n_present)
    row_has_fractions = np.zeros(n_present, bool)
    table = np.zeros((n_features, _N_COLUMNS))
    table[:, _LOW] = np.inf
    table[:, _HIGH] = -np.inf
    _tally(Rows.of(matrix), row_totals, row_has_fractions, table)

    # The chunk may have cells that the source lacks.
    totals = np.zeros(len(chunk.index))
    totals[chunk.present[0]] = row_totals
    has_fractions = np.zeros(len(chunk.index), bool)
    has_fractions[chunk.present[0]] = row_has_fractions
    return _Tally(
        totals=[totals],
        has_fractions=[has_fractions],
        n_present=n_present,
        table=table[:, :_LOW],
        extremes=_Range(table[:, _LOW], table[:, _HIGH]),
    )


def _require_finite(source: Source, n_not_finite: np.ndarray, cell_totals: np.ndarray) -> None:
    """Raise a `NotFiniteError` unless each feature's number of NaN and infinite values is zero."""
    features = np.flatnonzero(n_not_finite)
    if len(features) == 0:
        return
    first_column = features[0] if source.columns is None else source.columns[features[0]]
    error = NotFiniteError(
        f"{source.name} holds {int(n_not_finite.sum()):,} NaN or infinite values, the first in column "
        f"{first_column}. Remove those cells or features, or fill the values in. An outer join leaves NaN "
        "in dense data unless it is given fill_value=0."
    )
    error.features = features
    error.cells = ~np.isfinite(cell_totals)
    raise error


def scan(source: Source, pool: Pool) -> Scan:
    """Read the source once, and return the summaries of its cells and features."""
    tally = over_cells(_scan_chunk, [source], [], None, pool)
    totals = np.concatenate(tally.totals)
    _require_finite(source, tally.table[:, _NOT_FINITE], totals)
    # The tally saw only the stored values, so a feature's range must still take in its zeros.
    has_zero = tally.table[:, _NONZERO] < tally.n_present
    return Scan(
        totals=totals,
        has_fractions=np.concatenate(tally.has_fractions),
        n_present=tally.n_present,
        sums=tally.table[:, _SUM],
        nonzero=tally.table[:, _NONZERO],
        fractional=tally.table[:, _FRACTIONAL],
        low=np.where(has_zero, np.minimum(tally.extremes.low, 0), tally.extremes.low),
        high=np.where(has_zero, np.maximum(tally.extremes.high, 0), tally.extremes.high),
    )
