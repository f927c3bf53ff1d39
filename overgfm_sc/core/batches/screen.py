"""Whether the levels of a batch column differ only in their mix of cells, and not technically."""

from dataclasses import replace

import numpy as np

from ..linear.axes import Metric
from .alignment import Absorbed, groups
from .groupings import CHANCE, groupings
from .matching import NEAR, looks, squared_lengths
from .states import blank_states


def differ_only_in_mix(factors: np.ndarray, column: np.ndarray, metric: Metric, seed: int) -> bool:
    """Whether batches lie far apart, while each, and each cluster of them, lies close to its partners."""
    column, q = np.unique(column, return_inverse=True)[1], factors.shape[1]
    states, sizes = blank_states(factors, metric), np.bincount(column).astype(float)
    positions = states.positions(factors) / np.linalg.norm(states.metric)
    states = replace(states, directions=states.centres(positions))
    means = np.array([factors[cells].mean(axis=0) for _, cells in groups(column)])
    absorbed = Absorbed(means, np.zeros((len(sizes), len(sizes))), sizes, q, 1, np.eye(q))
    shares, offsets, gaps = states.shares_at(positions), [0.0], [0.0]
    for partition in groupings([column], absorbed, is_query=False):
        # The largest group's overlaps are seen from the other side, where they hold more of the cells.
        smaller = sorted(partition, key=lambda own: len(own.cells))[:-1]
        found = looks([own.cells for own in smaller], positions, shares)
        for (_, cells, share, _), (own, pairs, errors, *_) in zip(smaller, found, strict=True):
            gaps.append(
                np.average(squared_lengths(pairs.gaps) - CHANCE * errors, weights=own.sizes * pairs.mutual)
            )
            offset = positions[cells].mean(axis=0) / share
            offsets.append(offset @ offset - CHANCE**2 / (len(cells) * share))
    return bool(max(gaps) < CHANCE * NEAR * max(offsets))
