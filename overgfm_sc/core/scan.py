"""One pass over a source, before the fit: its totals, its ranges and what is wrong with it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._errors import InputError
from .chunks import Chunk
from .jit import kernel
from .open import open_cells
from .sources import Source
from .threads import Pool

_SUM, _NONZERO, _FRACTIONAL, _NOT_FINITE, _LOW, _HIGH = range(6)
#: Squares of larger Gaussian values overflow float32.
_MAX_MAGNITUDE = 1e15


@dataclass(frozen=True, eq=False)
class Scan:
    #: Per cell, over the scanned columns; zero for a cell that the source lacks.
    totals: np.ndarray
    n_present: int
    #: Per feature.
    sums: np.ndarray
    nonzero: np.ndarray
    fractional: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def take(self, columns: np.ndarray) -> Self:
        per_feature = self.sums, self.nonzero, self.fractional, self.low, self.high
        return type(self)(self.totals, self.n_present, *(values[columns] for values in per_feature))


@kernel
def _tally(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, totals: np.ndarray, table: np.ndarray
) -> None:
    for i in range(len(totals)):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            j, value = indices[k], data[k]
            total += value
            table[j, _SUM] += value
            table[j, _NONZERO] += 1
            table[j, _FRACTIONAL] += value != np.floor(value)
            table[j, _NOT_FINITE] += not np.isfinite(value)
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


def _scan_chunk(chunk: Chunk, _: None) -> tuple[None, Any]:
    matrix: Any = chunk.loaded().matrices[0]
    own, table = np.zeros(matrix.shape[0]), np.zeros((matrix.shape[1], 6))
    table[:, _LOW], table[:, _HIGH] = np.inf, -np.inf
    _tally(matrix.indptr, matrix.indices, matrix.data, own, table)
    totals = np.zeros(len(chunk.index))
    totals[chunk.present[0]] = own
    return None, ([totals], len(own), table[:, :_LOW], _Range(table[:, _LOW], table[:, _HIGH]))


def scan(source: Source, pool: Pool) -> Scan:
    """Read the source once. NaN and infinity are refused."""
    totals, n_present, table, extremes = open_cells([source], [], None, pool, hold=False).run(_scan_chunk)
    if bad := int(table[:, _NOT_FINITE].sum()):
        raise InputError(
            f"{source.name} holds {bad:,} NaN or infinite values, the first in column "
            f"{np.flatnonzero(table[:, _NOT_FINITE])[0]}. Remove those cells or features, or fill the "
            "values in. An outer join leaves NaN in dense data unless it is given fill_value=0."
        )
    has_zero = table[:, _NONZERO] < n_present
    low = np.where(has_zero, np.minimum(extremes.low, 0), extremes.low)
    high = np.where(has_zero, np.maximum(extremes.high, 0), extremes.high)
    sums, nonzero, fractional = table[:, :_NOT_FINITE].T
    return Scan(np.concatenate(totals), n_present, sums, nonzero, fractional, low, high)


def require_moderate(found: Scan, name: str) -> None:
    spread = found.high - found.low
    if spread.max() > _MAX_MAGNITUDE or ((spread > 0) & (spread < 1 / _MAX_MAGNITUDE)).any():
        raise InputError(
            f"{name} has features whose range is beyond {_MAX_MAGNITUDE:.0e} or below "
            f"{1 / _MAX_MAGNITUDE:.0e}, which float32 cannot square. Rescale them."
        )
