"""Tell counts from what has been made of them.

The check is a heuristic. It can miss a normalised sample among samples of fractional counts. Normalised
values that were rounded pass unless they sum to a million, and so does transformed data with about one
non-zero in each cell. `transform_signs.py` judges the cells that hold fractions.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from ..._errors import InputError, warn
from .containers import Matrix, read_rows
from .scan import Scan
from .transform_signs import have_one_total, objection_to_fractions

#: The check reads this many runs of rows, spread over the matrix so as to meet each of some joined samples.
PROBES = 4
#: Each run has this many rows, so that the check costs little even on disk.
PROBE_ROWS = 64
#: TPM and CPM sum to this in each cell.
TPM_TOTAL = 1e6
#: Their totals agree with each other and with `TPM_TOTAL` to this share, even once the values are rounded.
TPM_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Verdict:
    """What a sample of a matrix's rows says about whether it holds counts."""

    #: What the values look like instead of counts, in words that follow the matrix's name. None for counts.
    objection: str | None = None
    #: Whether the sample passes for counts, and all of its values are integers.
    is_integer: bool = False
    #: Whether only some cells hold fractions, so that an objection may be to them alone.
    is_partial: bool = False


def sampled_rows(matrix: Matrix, columns: np.ndarray | None = None) -> sparse.csr_array:
    """Return a few runs of rows in float64. They are the same rows for any two matrices of one length."""
    edges = np.linspace(0, matrix.shape[0], PROBES + 1).astype(int).tolist()
    runs = [
        read_rows(matrix, slice(start, min(stop, start + PROBE_ROWS)), columns)
        for start, stop in pairwise(edges)
    ]
    rows = sparse.vstack(runs, format="csr").astype(float)
    rows.data[~np.isfinite(rows.data)] = 0  # the scan reports those
    rows.eliminate_zeros()
    return rows


def _sum_to_a_million(rows: sparse.csr_array) -> bool:
    totals = rows.sum(axis=1)
    return have_one_total(totals, TPM_TOLERANCE) and abs(np.median(totals) / TPM_TOTAL - 1) < TPM_TOLERANCE


def judge_counts(matrix: Matrix, columns: np.ndarray | None = None) -> Verdict:
    """Judge a sample of the rows. Fractions alone are no objection: alevin and SoupX make them."""
    rows = sampled_rows(matrix, columns)
    rows = rows[np.diff(rows.indptr) > 0]
    if rows.nnz == 0:
        return Verdict()
    has_fractions = np.logical_or.reduceat(rows.data % 1 != 0, rows.indptr[:-1])
    is_partial = bool(has_fractions.any() and not has_fractions.all())
    if rows.data.min() < 0:
        return Verdict("has negative values, as scaled data does", is_partial=is_partial)
    if _sum_to_a_million(rows):
        return Verdict("sums to a million in each cell, as TPM and CPM do", is_partial=is_partial)
    if not has_fractions.any():
        return Verdict(is_integer=True)
    # Judging only the cells with fractions finds a normalised sample that was joined to raw ones.
    return Verdict(objection_to_fractions(rows[has_fractions]), is_partial=is_partial)


def require_counts(
    scan: Scan, name: str, verdict: Verdict | None, remedy: str, *, quiet: bool = False
) -> None:
    """Refuse what is not counts, and unless `quiet` say that fractions are fitted as they are."""
    if scan.low.min() < 0:
        raise InputError(
            f"{name} has negative values (down to {scan.low.min():.3g}), so it is not counts. {remedy}"
        )
    if verdict is not None and verdict.objection is not None:
        raise InputError(f"{name} {verdict.objection}, so it is not counts. {remedy}")
    if scan.fractional.any() and not quiet:
        warn(
            f"{scan.fractional.sum() / scan.nonzero.sum():.1%} of the non-zero values in {name} are "
            "fractional. They are fitted as they are, unrounded, which suits alevin, RSEM or SoupX counts "
            "but not normalised data."
        )
