"""What one pass over a source tells of it, before the fit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._errors import InputError
from ..numerics.guards import TINY_DOUBLE

#: Squares of larger Gaussian values overflow float32.
MAX_MAGNITUDE = 1e15


@dataclass(frozen=True, eq=False)
class Scan:
    """Summaries of each cell and each feature of a source."""

    #: Per cell: the sum over the scanned columns. It is zero for a cell that the source lacks.
    totals: np.ndarray
    #: Per cell: whether any of its values is not an integer.
    has_fractions: np.ndarray
    #: The number of cells that the source holds.
    n_present: int
    #: Per feature: the sum of its values.
    sums: np.ndarray
    #: Per feature: how many of its values are not zero.
    nonzero: np.ndarray
    #: Per feature: how many of its values are not integers.
    fractional: np.ndarray
    #: Per feature: its least value, zeros included.
    low: np.ndarray
    #: Per feature: its greatest value, zeros included.
    high: np.ndarray

    def shares(self, counted: np.ndarray | None) -> np.ndarray:
        """Return each feature's share of the counts of the features under the mask `counted`.

        The other features get NaN. None counts all features.
        """
        sums = self.sums if counted is None else np.where(counted, self.sums, np.nan)
        return sums / max(np.nansum(sums), TINY_DOUBLE)

    def take(self, columns: np.ndarray | slice) -> Self:
        """Return the scan of the given features. The cells' summaries remain those over all features."""
        return replace(
            self,
            sums=self.sums[columns],
            nonzero=self.nonzero[columns],
            fractional=self.fractional[columns],
            low=self.low[columns],
            high=self.high[columns],
        )


def require_moderate(scan: Scan, name: str) -> None:
    """Refuse features whose range is so wide, or so narrow, that float32 cannot hold its square."""
    ranges = scan.high - scan.low
    is_too_narrow = (ranges > 0) & (ranges < 1 / MAX_MAGNITUDE)
    if ranges.max() > MAX_MAGNITUDE or is_too_narrow.any():
        raise InputError(
            f"{name} has features whose range is beyond {MAX_MAGNITUDE:.0e} or below "
            f"{1 / MAX_MAGNITUDE:.0e}, which float32 cannot square. Rescale them."
        )
