"""Tell counts from what has been made of them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._errors import InputError, warn
from .scan import Scan
from .sources import read_rows

_PROBES, _PROBE_ROWS = 4, 64


@dataclass(frozen=True)
class Verdict:
    #: What the values look like instead of counts, or None.
    objection: str | None = None
    whole: bool = False


def _alike(totals: np.ndarray, tolerance: float) -> bool:
    """Whether nearly all cells have the same total."""
    middle = np.median(totals)
    return len(totals) >= 5 and bool(np.mean(np.abs(totals - middle) <= tolerance * middle) > 0.8)


def _on_a_lattice(rows: sparse.csr_array) -> bool:
    """Whether cells repeat their smallest value, as scaled counts of 1 do, though few values are whole."""
    cells = (rows.data[start:stop] for start, stop in pairwise(rows.indptr) if stop - start >= 3)
    scaled = [
        np.mean(values % 1 == 0) < 0.25
        and np.sum(values <= values.min() * (1 + 1e-5)) > max(1, len(values) / 50)
        for values in cells
    ]
    return bool(scaled) and bool(np.mean(scaled) > 0.5)


def judge_counts(matrix: Any) -> Verdict:
    """Judge a few runs of rows. Fractions alone are no objection: alevin and SoupX make them."""
    n_rows = matrix.shape[0]
    edges = np.linspace(0, n_rows, _PROBES + 1).astype(int).tolist()
    parts = [
        read_rows(matrix, slice(start, min(stop, start + _PROBE_ROWS))) for start, stop in pairwise(edges)
    ]
    rows = sparse.vstack(parts, format="csr").astype(float)
    rows.data[~np.isfinite(rows.data)] = 1  # the scan reports those
    rows = rows[np.diff(rows.indptr) > 0]
    if rows.nnz == 0:
        return Verdict(whole=True)
    if rows.data.min() < 0:
        return Verdict("has negative values, as scaled data does")
    totals, whole = rows.sum(axis=1), bool((rows.data % 1 == 0).all())
    if _alike(totals, 1e-2) and abs(np.median(totals) / 1e6 - 1) < 1e-2:
        return Verdict("sums to a million in each cell, as TPM and CPM do")
    if whole:
        return Verdict(whole=True)
    if _alike(totals, 1e-3):
        return Verdict("has the same total in each cell, as normalised data does")
    is_small = rows.data.max() < 25
    for base in (np.e, 2, 10) if is_small else ():
        if _alike(np.add.reduceat(base**rows.data - 1, rows.indptr[:-1]), 1e-3):
            return Verdict("looks log-normalised")
    if _on_a_lattice(rows):
        return Verdict("looks log-normalised" if is_small else "looks normalised")
    return Verdict()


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
            f"{found.fractional.sum() / found.nonzero.sum():.1%} of the non-zero values in {name} are fractional. "
            "They are fitted as they are, unrounded, which suits alevin or SoupX counts but not normalised data."
        )
