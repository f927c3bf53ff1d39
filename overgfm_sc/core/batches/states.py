"""Cell states: soft clusters by direction, in which batches are compared."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..execution.sample import lots
from ..linear.axes import Metric, embedding_axes, with_full_rank
from .alignment import CELLS_PER_STATE, Alignment, unit

#: Enough states for each subtype to have one.
MAX_STATES = 100
#: A cell's share in a state falls by e for this much less cosine similarity.
STATE_BANDWIDTH = 0.03
#: States are found with each axis's scale raised to this power, so that weak axes can part them too.
STATE_POWER = 0.7
#: Rounds that move the states and learn the shifts. The first half learns only what all states share.
ROUNDS = 16
#: States and shifts are means, so a sample serves, with about this many cells for each state and each batch.
CELLS_FOR_A_MEAN = 200
ALIGNMENT_CELLS = MAX_STATES * CELLS_FOR_A_MEAN


def seed_states(positions: np.ndarray, most: int = MAX_STATES) -> np.ndarray:
    """By k-means++, with a fixed lot for each cell, so that a slightly different fit picks the same ones."""
    cells, chosen = unit(positions).astype(np.float32), []
    waits, distances = np.random.default_rng(0).exponential(size=len(cells)), np.full(len(cells), 2.0)
    for _ in range(int(np.clip(len(cells) // CELLS_PER_STATE, 1, most))):
        chosen.append(np.argmax(distances / waits))
        distances = np.minimum(distances, 1 - cells @ cells[chosen[-1]])
    return cells[chosen]


def some_cells(levels: Sequence[np.ndarray], per_batch: int = CELLS_FOR_A_MEAN) -> np.ndarray:
    """About `ALIGNMENT_CELLS` cells, and more where a batch would otherwise get too few."""
    sizes = np.min([np.bincount(own)[own] for own in levels], axis=0)
    chance = np.maximum(ALIGNMENT_CELLS / len(sizes), per_batch / sizes)
    return np.flatnonzero(lots(len(sizes), 0) < chance)


def blank_states(factors: np.ndarray, metric: Metric, most: int = MAX_STATES) -> Alignment:
    """With no levels yet."""
    basis = embedding_axes(with_full_rank(factors), replace(metric, power=STATE_POWER))
    origin, matrix = basis.centre.astype(np.float32), basis.matrix.astype(np.float32)
    directions, q = seed_states((factors - origin) @ matrix, most), len(origin)
    n_states = len(directions)
    shapes = (n_states, q), (0, q), (0, n_states), (0, n_states, q), (0, q)
    means, absorbed, log_odds, shifts, mean_shifts = (np.zeros(shape, np.float32) for shape in shapes)
    return Alignment(
        origin, matrix, directions, STATE_BANDWIDTH, means, absorbed, log_odds, shifts, mean_shifts
    )


def with_populations(alignment: Alignment, aligned: np.ndarray) -> Alignment:
    """With the states' sizes and means, to which a query is later matched."""
    shares = alignment.shares(aligned, ())
    sizes = shares.sum(axis=0) + np.float32(1e-12)
    return replace(alignment, sizes=sizes, means=shares.T @ aligned / sizes[:, None])


def states_of(factors: np.ndarray, metric: Metric, most: int = MAX_STATES) -> Alignment:
    """Of cells that need no alignment."""
    factors = factors[some_cells([np.zeros(len(factors), int)])]
    alignment = blank_states(factors, metric, most)
    positions = alignment.positions(factors)
    for _ in range(ROUNDS):
        alignment = replace(alignment, directions=alignment.centres(positions))
    return with_populations(alignment, factors)
