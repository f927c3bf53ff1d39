"""Tell counts from what has been made of them.

The check is a heuristic. It can miss a normalised sample among samples of fractional counts. Normalised
values that were rounded pass unless they sum to a million, and so does transformed data with about one
non-zero in each cell.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from ..._errors import InputError, warn
from .containers import Matrix, read_rows
from .scan import Scan

#: The check for counts reads this many runs of rows, spread out so as to meet joined samples.
PROBES, PROBE_ROWS = 4, 64
#: No logarithm of a count is larger.
MAX_LOG = 25
#: Cells' totals of reads have at least this standard deviation in logs. A normaliser leaves less.
#: A typical cell's smallest count of reads is below the second number.
READ_DEPTH_SPREAD, LEAST_READS = 0.3, 5


@dataclass(frozen=True)
class Verdict:
    #: What the values look like instead of counts, or None.
    objection: str | None = None
    whole: bool = False
    #: Whether the objection is only to some cells, while others hold whole numbers.
    is_partial: bool = False


def _alike(totals: np.ndarray, tolerance: float) -> bool:
    """Whether nearly all cells have the same total."""
    middle = np.median(totals)
    return len(totals) >= 5 and bool(np.mean(np.abs(totals - middle) <= tolerance * middle) > 0.8)


def _whole(values: np.ndarray) -> bool:
    """Whether all values are whole, but for the rounding of a transform and its inverse."""
    return bool((np.abs(values - np.round(values)) <= 1e-4 * values).all())


def _runs(matrix: sparse.csr_array) -> list[np.ndarray]:
    """The non-zeros of some of the rows that have enough to compare."""
    rows = np.flatnonzero(np.diff(matrix.indptr) >= 4)
    return [matrix.data[matrix.indptr[i] : matrix.indptr[i + 1]] for i in rows[:: len(rows) // 256 + 1]]


def _repeat_their_least(matrix: sparse.csr_array) -> bool:
    """Whether most rows repeat their smallest value, as they do if it stands for a count of 1."""
    repeats = [np.sum(run <= run.min() * (1 + 1e-6)) > max(1, len(run) / 50) for run in _runs(matrix)]
    return len(repeats) >= 5 and bool(np.mean(repeats) > 0.5)


def _repeat_a_ratio(rows: sparse.csr_array) -> bool:
    """Whether pairs of cells have one ratio in many features, as counts scaled by cell and by feature do."""
    ratios = rows[:-1].multiply(rows[1:].power(-1))
    repeats = [
        np.unique(np.round(np.log(run), 5), return_counts=True)[1].max() > max(1, len(run) / 20)
        for run in _runs(ratios)
    ]
    return len(repeats) >= 5 and bool(np.mean(repeats) > 0.5)


def _lack_ones(rows: sparse.csr_array) -> bool:
    """Whether the features that most cells lack seldom come near 1, as their counts would."""
    rare = rows.data[np.bincount(rows.indices)[rows.indices] < rows.shape[0] / 4]
    return len(rare) >= 100 and bool(np.mean(np.abs(rare - 1) < 0.6) < 0.35)


def _like_reads(rows: sparse.csr_array) -> bool:
    """Whether values run from about 1 to more than logs do, in cells of unequal depth. Reads lack ones."""
    least, logs = np.minimum.reduceat(rows.data, rows.indptr[:-1]), np.log(rows.sum(axis=1))
    is_wide = np.median(least) < LEAST_READS and rows.data.max() > MAX_LOG
    return bool(is_wide and logs.std() > READ_DEPTH_SPREAD)


def _favour_rare_features(rows: sparse.csr_array) -> bool:
    """Whether values fall as more cells have a feature, as under TF-IDF and scaling. Counts rise."""
    n_cells = np.bincount(rows.indices)[rows.indices]
    rare = n_cells < rows.shape[0] / 2
    if rare.sum() < 200 or np.log(n_cells[rare]).std() < 0.3:
        return False
    return bool(np.polyfit(np.log(n_cells[rare]), np.log(rows.data[rare]), 1)[0] < -0.3)


def _too_even(rows: sparse.csr_array) -> bool:
    """Whether features have far less variance, or far fewer zeros, than Poisson noise alone would give."""
    n_cells, means = rows.shape[0], rows.mean(axis=0)
    if n_cells < 20:
        return False
    variances, least_zeros = rows.power(2).mean(axis=0) - means**2, n_cells * np.exp(-means).sum()
    return bool(variances.sum() < 0.4 * means.sum() or n_cells * len(means) - rows.nnz < least_zeros / 3 - 10)


def _with_logs_undone(rows: sparse.csr_array) -> list[sparse.csr_array]:
    return [(rows * np.log(base)).expm1() for base in (np.e, 2, 10) if rows.data.max() < MAX_LOG]


def _object_to_fractions(rows: sparse.csr_array) -> str | None:
    unlogged = _with_logs_undone(rows)
    if _alike(rows.sum(axis=1), 1e-3):
        return "has the same total in each cell, as normalised data does"
    if any(_alike(other.sum(axis=1), 1e-3) for other in unlogged):
        return "looks log-normalised"
    if rows.nnz >= 20 and not _whole(rows.data):
        if any(_whole(other.data) for other in unlogged):
            return "looks log-transformed"
        if rows.data.min() < 10 and _whole(rows.data**2):
            return "looks like square roots"
    # alevin leaves many counts whole, and SoupX takes little from most. A clipped maximum is no evidence.
    below_whole = -rows.data[rows.data < max(rows.data.max(), 2)] % 1
    if np.sum(below_whole == 0) > 0.25 * rows.nnz or np.sum(below_whole < 0.2) > 0.6 * rows.nnz:
        return None
    if _repeat_their_least(rows):
        return "looks log-normalised" if unlogged else "looks normalised"
    if _repeat_their_least(rows.T.tocsr()):
        return "looks scaled feature by feature"
    signs = [_favour_rare_features, _too_even] + [_lack_ones] * (not _like_reads(rows))
    if any(sign(rows) for sign in signs) or any(map(_repeat_a_ratio, [rows, *unlogged])):
        return "looks transformed, as by TPM, TF-IDF or CLR"
    return None


def sampled_rows(matrix: Matrix, columns: np.ndarray | None = None) -> sparse.csr_array:
    """A few runs of rows, the same for any matrix of as many."""
    edges = np.linspace(0, matrix.shape[0], PROBES + 1).astype(int).tolist()
    parts = [
        read_rows(matrix, slice(start, min(stop, start + PROBE_ROWS)), columns)
        for start, stop in pairwise(edges)
    ]
    rows = sparse.vstack(parts, format="csr").astype(float)
    rows.data[~np.isfinite(rows.data)] = 0  # the scan reports those
    rows.eliminate_zeros()
    return rows


def judge_counts(matrix: Matrix, columns: np.ndarray | None = None) -> Verdict:
    """Judge a sample of the rows. Fractions alone are no objection: alevin and SoupX make them."""
    rows = sampled_rows(matrix, columns)
    rows = rows[np.diff(rows.indptr) > 0]
    if rows.nnz == 0:
        return Verdict()
    # Judging only the cells with fractions finds a normalised sample that was joined to raw ones.
    fractional = np.logical_or.reduceat(rows.data % 1 != 0, rows.indptr[:-1])
    is_partial, totals = bool(fractional.any() and not fractional.all()), rows.sum(axis=1)
    if rows.data.min() < 0:
        return Verdict("has negative values, as scaled data does", is_partial=is_partial)
    if _alike(totals, 1e-2) and abs(np.median(totals) / 1e6 - 1) < 1e-2:
        return Verdict("sums to a million in each cell, as TPM and CPM do", is_partial=is_partial)
    if not fractional.any():
        return Verdict(whole=True)
    return Verdict(_object_to_fractions(rows[fractional]), is_partial=is_partial)


def require_counts(
    found: Scan, name: str, verdict: Verdict | None, remedy: str, *, quiet: bool = False
) -> None:
    """Refuse what is not counts, and unless `quiet` say that fractions are fitted as they are."""
    if found.low.min() < 0:
        raise InputError(
            f"{name} has negative values (down to {found.low.min():.3g}), so it is not counts. {remedy}"
        )
    if verdict is not None and verdict.objection is not None:
        raise InputError(f"{name} {verdict.objection}, so it is not counts. {remedy}")
    if found.fractional.any() and not quiet:
        warn(
            f"{found.fractional.sum() / found.nonzero.sum():.1%} of the non-zero values in {name} are "
            "fractional. They are fitted as they are, unrounded, which suits alevin, RSEM or SoupX counts "
            "but not normalised data."
        )
