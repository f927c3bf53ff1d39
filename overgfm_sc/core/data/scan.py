"""What one pass over a source tells of it, before the fit."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._errors import InputError

#: Squares of larger Gaussian values overflow float32.
MAX_MAGNITUDE = 1e15


@dataclass(frozen=True, eq=False)
class Scan:
    #: Per cell, over the scanned columns; zero for a cell that the source lacks.
    totals: np.ndarray
    #: Per cell: whether any of those values is not whole.
    has_fractions: np.ndarray
    n_present: int
    #: Per feature.
    sums: np.ndarray
    nonzero: np.ndarray
    fractional: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def shares(self, counted: np.ndarray | None) -> np.ndarray:
        """Each feature's share of the counts of those under a mask, and NaN for the rest."""
        sums = np.where(True if counted is None else counted, self.sums, np.nan)
        return sums / max(np.nansum(sums), 1e-300)

    def take(self, columns: np.ndarray | slice) -> Self:
        per_feature = self.sums, self.nonzero, self.fractional, self.low, self.high
        return type(self)(
            self.totals, self.has_fractions, self.n_present, *(values[columns] for values in per_feature)
        )


def require_moderate(found: Scan, name: str) -> None:
    spread = found.high - found.low
    if spread.max() > MAX_MAGNITUDE or ((spread > 0) & (spread < 1 / MAX_MAGNITUDE)).any():
        raise InputError(
            f"{name} has features whose range is beyond {MAX_MAGNITUDE:.0e} or below "
            f"{1 / MAX_MAGNITUDE:.0e}, which float32 cannot square. Rescale them."
        )
