"""Cell states: soft clusters by direction, in which batches are compared."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..linear.axes import Metric, embedding_axes, with_full_rank
from .alignment import CELLS_PER_STATE, Alignment, unit

#: Enough states for each subtype to have one.
MAX_STATES = 100
#: A cell's share in a state falls by e for this much less cosine similarity.
STATE_BANDWIDTH = 0.03
#: States are found with each axis's scale raised to this power, so that weak axes can part them too.
STATE_POWER = 0.7
#: Rounds that move the states, and learn the shifts that all of a batch's states share.
COMMON_ROUNDS = 5
#: States and shifts are means, so a sample serves; but each batch keeps about the second number.
ALIGNMENT_CELLS, ALIGNMENT_CELLS_PER_BATCH = 20_000, 500


def seed_states(positions: np.ndarray, seed: int) -> np.ndarray:
    from sklearn.cluster import kmeans_plusplus

    n_states = int(np.clip(len(positions) // CELLS_PER_STATE, 1, MAX_STATES))
    return kmeans_plusplus(unit(positions), n_states, random_state=seed % 2**32)[0].astype(np.float32)


def some_cells(levels: Sequence[np.ndarray], seed: int) -> np.ndarray:
    """About `ALIGNMENT_CELLS` cells, and more where a batch would otherwise get too few."""
    sizes = np.min([np.bincount(own)[own] for own in levels], axis=0)
    chance = np.maximum(ALIGNMENT_CELLS / len(sizes), ALIGNMENT_CELLS_PER_BATCH / sizes)
    return np.flatnonzero(np.random.default_rng(seed).random(len(sizes)) < chance)


def blank_states(factors: np.ndarray, metric: Metric, seed: int) -> Alignment:
    """With no levels yet."""
    basis = embedding_axes(with_full_rank(factors), replace(metric, power=STATE_POWER))
    origin, matrix = basis.centre.astype(np.float32), basis.matrix.astype(np.float32)
    directions, q = seed_states((factors - origin) @ matrix, seed), len(origin)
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


def states_of(factors: np.ndarray, metric: Metric) -> Alignment:
    """For a reference that was fitted without batches."""
    factors = factors[some_cells([np.zeros(len(factors), int)], 0)]
    alignment = blank_states(factors, metric, 0)
    for _ in range(COMMON_ROUNDS):
        directions = unit(alignment.shares(factors, ()).T @ unit(alignment.positions(factors)))
        alignment = replace(alignment, directions=directions)
    return with_populations(alignment, factors)
