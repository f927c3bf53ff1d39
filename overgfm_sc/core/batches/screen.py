"""Whether the levels of a batch column differ only in their mix of cells, and not technically.

The test reads an embedding that ignores the batches, and takes two squared distances for each group of cells.

- The offset lies between the group's mean and the mean of the other cells.
- The gap lies between a population of the group and its partner among the other cells (see `matching.py`).
  It is averaged over the populations, by their sizes and by how mutual their pairs are.

A technical effect moves all of a group's populations, so it opens gaps of the order of the offset. Another
mix of the same types, as on the days of a time course, moves the group's mean and leaves each population on
its partner. There is then an offset, and no gap. So a column differs only in its mix if

    largest gap < MOST_GAP_PER_OFFSET * largest offset,

after each distance is reduced by a multiple of its sampling error. The largest is taken over the levels and
over clusters of them, since a sample lies close to the rest of its study even if the study is shifted. If no
offset exceeds its error, the right side is zero, and the column is corrected as usual.

This is a rule of thumb with no stated error rate. Its three numbers were set on development data.
"""

from dataclasses import replace

import numpy as np

from ..linear.axes import Metric
from .alignment import groups
from .groupings import nested_clusters
from .matching import Comparison, compare_with_others, squared_lengths
from .states import blank_states

#: The limit of the squared gap over the squared offset. As lengths, the gaps are below 0.3 of the offset.
MOST_GAP_PER_OFFSET = 0.09
#: A squared gap counts beyond this multiple of its squared error.
GAP_OVER_ERROR = 2.0
#: A squared offset counts beyond this multiple of its squared error, which is two standard errors.
OFFSET_OVER_ERROR = 4.0


def _squared_gap(comparison: Comparison) -> float:
    """Return the mean squared gap between a group's populations and their partners, beyond its error."""
    excess = squared_lengths(comparison.pairs.gaps) - GAP_OVER_ERROR * comparison.errors
    return np.average(excess, weights=comparison.populations.sizes * comparison.pairs.mutual)


def _squared_offset(positions: np.ndarray, cells: np.ndarray) -> float:
    """Return the squared distance between the mean of these cells and that of the others, beyond its error.

    All positions have the mean 0 and the total variance 1. If n cells have the mean m, and the others have
    the share s, the two means therefore differ by m / s, with the squared error 1 / (n s).
    """
    share_of_others = np.float64(1 - len(cells) / len(positions))
    offset = positions[cells].mean(axis=0) / share_of_others
    return offset @ offset - OFFSET_OVER_ERROR / (len(cells) * share_of_others)


def differ_only_in_mix(factors: np.ndarray, column: np.ndarray, metric: Metric, seed: int) -> bool:
    """Return whether the levels in `column` lie far apart, while their populations lie on their partners.

    `factors` are white, and come from a fit without batches.
    """
    states = blank_states(factors, metric, seed=seed)
    positions = states.positions(factors) / np.linalg.norm(states.metric)
    states = replace(states, directions=states.centres(positions))
    shares = states.shares_at(positions)

    # This fit has no coefficients for the levels, so they are clustered by their mean factors.
    codes = np.unique(column, return_inverse=True)[1]
    sizes = np.bincount(codes).astype(float)
    means = np.array([factors[cells].mean(axis=0) for _, cells in groups(codes)], dtype=float)
    total_variance = factors.shape[1]

    largest_gap = 0.0
    largest_offset = 0.0
    for labels in nested_clusters(means @ means.T, sizes, noise=total_variance):
        cell_sets = [cells for _, cells in groups(labels[codes])]
        # The largest group is left out. Its overlaps are seen from the other side, where they hold more of
        # the cells.
        cell_sets = sorted(cell_sets, key=len)[:-1]
        comparisons = compare_with_others(cell_sets, positions, shares)
        for cells, comparison in zip(cell_sets, comparisons, strict=True):
            largest_gap = max(largest_gap, _squared_gap(comparison))
            largest_offset = max(largest_offset, _squared_offset(positions, cells))
    return bool(largest_gap < MOST_GAP_PER_OFFSET * largest_offset)
