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

_SUM, _NONZERO, _FRACTIONAL, _NOT_FINITE, _LOW, _HIGH = _COLUMNS = range(6)


class NotFiniteError(InputError):
    """Lets a caller do without the features that hold NaN or infinity."""

    features: np.ndarray
    #: A mask.
    cells: np.ndarray


@kernel
def _tally(rows: Rows, totals: np.ndarray, has_fractions: np.ndarray, table: np.ndarray) -> None:
    indptr, indices, data = rows
    for i in range(len(totals)):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            j, value = np.uint32(indices[np.uint64(k)]), data[np.uint64(k)]
            total += value
            table[j, _SUM] += value
            table[j, _NONZERO] += 1
            if value - np.floor(value) != 0:  # as for NaN and infinity too
                table[j, _FRACTIONAL if np.isfinite(value) else _NOT_FINITE] += 1
                has_fractions[i] = True
            table[j, _LOW] = min(table[j, _LOW], value)
            table[j, _HIGH] = max(table[j, _HIGH], value)
        totals[i] = total


class _Range:
    """Minima and maxima, which `+=` widens, so that they merge like any other statistic."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high = low, high

    def __iadd__(self, other: Self) -> Self:
        self.low, self.high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return self


class _Tally(NamedTuple):
    totals: list[np.ndarray]
    has_fractions: list[np.ndarray]
    n_present: int
    #: Features x the columns before `_LOW`.
    table: np.ndarray
    extremes: _Range


def _scan_chunk(chunk: Chunk) -> _Tally:
    matrix = chunk.matrices[0]
    own, table = np.zeros(matrix.shape[0]), np.zeros((matrix.shape[1], len(_COLUMNS)))
    table[:, _LOW], table[:, _HIGH] = np.inf, -np.inf
    _tally(Rows.of(matrix), own, flags := np.zeros(len(own), bool), table)
    totals, has_fractions = np.zeros(len(chunk.index)), np.zeros(len(chunk.index), bool)
    totals[chunk.present[0]], has_fractions[chunk.present[0]] = own, flags
    return _Tally(
        [totals], [has_fractions], len(own), table[:, :_LOW], _Range(table[:, _LOW], table[:, _HIGH])
    )


def scan(source: Source, pool: Pool) -> Scan:
    tally = over_cells(_scan_chunk, [source], [], None, pool)
    totals, has_fractions, n_present, table, extremes = tally
    if bad := int(table[:, _NOT_FINITE].sum()):
        features = np.flatnonzero(table[:, _NOT_FINITE])
        error = NotFiniteError(
            f"{source.name} holds {bad:,} NaN or infinite values, the first in column "
            f"{features[0] if source.columns is None else source.columns[features[0]]}. Remove those cells "
            "or features, or fill the values in. An outer join leaves NaN in dense data unless it is given "
            "fill_value=0."
        )
        error.features, error.cells = features, ~np.isfinite(np.concatenate(totals))
        raise error
    has_zero = table[:, _NONZERO] < n_present
    low = np.where(has_zero, np.minimum(extremes.low, 0), extremes.low)
    high = np.where(has_zero, np.maximum(extremes.high, 0), extremes.high)
    sums, nonzero, fractional = table[:, :_NOT_FINITE].T
    return Scan(
        np.concatenate(totals), np.concatenate(has_fractions), n_present, sums, nonzero, fractional, low, high
    )
