"""Cell states: the soft clusters in which batches are compared.

States come from spherical k-means, so a cell's shares depend only on its direction from the mean of all
cells. They are meant to be finer than cell types, so that few of them hold two types.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..execution.sample import lots
from ..linear.axes import Metric, embedding_axes, with_full_rank
from .alignment import Alignment, unit

#: This is enough states for each subtype to have one.
MAX_STATES = 100
#: Small data gets one state for this many cells, which are enough to measure a shift.
CELLS_PER_STATE = 30
#: A cell's share in a state falls by e for this much less cosine similarity. It was set on development data.
STATE_BANDWIDTH = 0.03
#: States are learnt with each axis's scale raised to this power, so that weak axes can part them too.
STATE_POWER = 0.7
#: The steps of k-means for cells that need no alignment.
KMEANS_STEPS = 16
#: States and shifts are means, so a sample serves, with about this many cells for each state and each batch.
CELLS_FOR_A_MEAN = 200
#: The size of that sample, unless there are small batches.
ALIGNMENT_CELLS = MAX_STATES * CELLS_FOR_A_MEAN


def seed_states(positions: np.ndarray, most: int = MAX_STATES, *, seed: int = 0) -> np.ndarray:
    """Return the states' first directions, which are those of cells chosen by k-means++.

    Each next cell is the one with the largest ratio of its cosine distance from the chosen cells to an
    exponential variate. That favours cells in proportion to their distance. A cell keeps one variate
    throughout, so that a slightly different fit picks the same cells.
    """
    directions = unit(positions).astype(np.float32)
    n_cells = len(directions)
    n_states = int(np.clip(n_cells // CELLS_PER_STATE, 1, most))
    variates = np.random.default_rng(seed).exponential(size=n_cells)
    distances = np.full(n_cells, 2.0)  # the largest cosine distance
    chosen = []
    for _ in range(n_states):
        cell = np.argmax(distances / variates)
        chosen.append(cell)
        distances = np.minimum(distances, 1 - directions @ directions[cell])
    return directions[chosen]


def some_cells(
    levels: Sequence[np.ndarray], per_batch: int = CELLS_FOR_A_MEAN, *, seed: int = 0
) -> np.ndarray:
    """Draw about `ALIGNMENT_CELLS` cells, and more where a batch would get fewer than `per_batch`."""
    level_sizes = [np.bincount(column)[column] for column in levels]
    smallest_level_size = np.min(level_sizes, axis=0)
    n_cells = len(smallest_level_size)
    chance = np.maximum(ALIGNMENT_CELLS / n_cells, per_batch / smallest_level_size)
    return np.flatnonzero(lots(n_cells, seed) < chance)


def blank_states(factors: np.ndarray, metric: Metric, most: int = MAX_STATES, *, seed: int = 0) -> Alignment:
    """Return an alignment that has its space and its states' first directions, but no levels yet."""
    basis = embedding_axes(with_full_rank(factors), replace(metric, power=STATE_POWER))
    origin = basis.centre.astype(np.float32)
    to_positions = basis.matrix.astype(np.float32)
    directions = seed_states((factors - origin) @ to_positions, most, seed=seed)
    n_states, n_factors = directions.shape
    return Alignment(
        origin=origin,
        metric=to_positions,
        directions=directions,
        bandwidth=STATE_BANDWIDTH,
        means=np.zeros((n_states, n_factors), np.float32),
        absorbed=np.zeros((0, n_factors), np.float32),
        log_odds=np.zeros((0, n_states), np.float32),
        shifts=np.zeros((0, n_states, n_factors), np.float32),
        mean_shifts=np.zeros((0, n_factors), np.float32),
    )


def with_populations(alignment: Alignment, aligned: np.ndarray) -> Alignment:
    """Return the alignment with its states' sizes and means among these cells, for pairing a query."""
    shares = alignment.shares(aligned, ())
    sizes = shares.sum(axis=0) + np.float32(1e-12)  # a state may be empty
    return replace(alignment, sizes=sizes, means=shares.T @ aligned / sizes[:, None])


def states_of(factors: np.ndarray, metric: Metric, most: int = MAX_STATES) -> Alignment:
    """Return the states of cells that need no alignment, as an alignment without levels."""
    one_batch = np.zeros(len(factors), int)
    factors = factors[some_cells([one_batch])]
    alignment = blank_states(factors, metric, most)
    positions = alignment.positions(factors)
    for _ in range(KMEANS_STEPS):
        alignment = replace(alignment, directions=alignment.centres(positions))
    return with_populations(alignment, factors)
