"""Counts without the batch effect, in two passes.

A stratum is the cells of one batch in one state. The first pass finds each feature's mean of
y = log1p(count / size factor) in each stratum, shrunk towards the state's mean over all batches. The second
thins a count where its cell's stratum has the higher mean, and adds reads where it has the lower. Means of
the counts themselves would follow a few cells, above all in data without UMIs.

A fit stores the states, and the sums over all its cells in each. What a subset lacks of those sums stands in
for its missing cells, as one more batch. So one batch alone is moved to where it would be in the whole.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple, Self, TypeVar

import numpy as np
from scipy import sparse

from ..batches.alignment import Alignment, batch_levels
from ..batches.states import states_of
from ..data.depth import depth_weights
from ..data.design import Design
from ..data.named_views import needs_counts
from ..data.sources import Source
from ..data.views import View
from ..execution.cells import Cells
from ..execution.chunks import Chunk
from ..execution.passes import over_cells
from ..execution.sample import Sample
from ..execution.threads import Pool
from ..fitted.count_matrix import CountMatrix
from ..fitted.model import FittedModel, StateMoments
from ..linear.axes import Metric
from ..numerics.guards import TINY
from ..numerics.shrinkage import shrink
from ..numerics.sparse_products import multiply
from ..numerics.sparse_rows import Rows, from_rows, with_values
from .redrawing import Means, redraw_chunk

#: Fewer states than the alignment has, since each must give a mean for every feature in every batch.
CORRECTION_STATES = 20
#: A fit stores its sums if its covariates split the states into at most this many. Each takes two numbers for
#: each feature.
MOST_STORED_STATES = 160
#: With fewer cells for each factor, their covariance is too uncertain to find states by, and there is one.
FEWEST_CELLS_PER_FACTOR = 2
#: A cell is shared among states, so that a continuum gets no steps, down to this part of its largest share.
LEAST_SHARE = 0.1
#: Cells whose shares are found at once, and features that are shrunk at once. Both bound the scratch memory.
SHARE_ROWS = 2**15
BLOCK_FEATURES = 2048
#: The square root of a Poisson count plus this is nearly normal.
ANSCOMBE = 3 / 8
#: Keeps an expected count above zero.
_LEAST_EXPECTED = 1e-6
#: Keeps a dispersion, or the share of the cells outside a level, above zero.
_LEAST_SHARE_LEFT = 1e-4
#: Keeps the weight of a stratum of empty cells above zero.
_LEAST_MASS = np.float32(1e-12)

Rowed = TypeVar("Rowed", np.ndarray, sparse.csr_array)


def joint_levels(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Return codes from 0 up for the combinations that occur."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes = np.unique(codes * (np.ptp(column) + 1) + column, return_inverse=True)[1]
    return codes


def _sum_by(codes: np.ndarray, rows: Rowed) -> Rowed:
    return sparse.csr_array((np.ones(len(codes), np.float32), (codes, np.arange(len(codes))))) @ rows


def correction_states(factors: np.ndarray) -> Alignment | None:
    """Learn the states from cells' factors in the embedding. None stands for a single state."""
    if len(factors) <= FEWEST_CELLS_PER_FACTOR * factors.shape[1]:
        return None
    identity = np.eye(factors.shape[1])
    return states_of(factors, Metric(identity, 1, identity, 0), CORRECTION_STATES)


def state_shares(states: Alignment | None, factors: np.ndarray) -> sparse.csr_array:
    """Return cells x states. Each row sums to 1."""
    if states is None:
        return sparse.csr_array(np.ones((len(factors), 1), np.float32))
    parts = []
    for first in range(0, len(factors), SHARE_ROWS):
        shares = states.shares(factors[first : first + SHARE_ROWS], ()).astype(np.float32)
        shares[shares < LEAST_SHARE * shares.max(axis=1, keepdims=True)] = 0
        parts.append(sparse.csr_array(shares / shares.sum(axis=1, keepdims=True)))
    return sparse.vstack(parts, format="csr")


def weighted_logs(matrix: CountMatrix, is_cell: np.ndarray) -> View:
    """Return the view of y, in which only the cells under the mask have a weight."""
    size = np.ones(len(is_cell)) if matrix.size is None else matrix.size
    return View("gaussian", 0, "log1p", size=size, cell_weight=depth_weights(size) * is_cell)


def _masses(weights: np.ndarray, shares: sparse.csr_array, repeats: np.ndarray | int = 1) -> np.ndarray:
    """Return `StateMoments.masses` for each column of the cells' shares. A cell counts `repeats` times."""
    squares = repeats * weights**2
    return np.column_stack([repeats * weights @ shares, squares @ shares, squares @ shares.power(2)])


def _chunk_state_sums(
    chunk: Chunk, shares: sparse.csr_array, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (table,) = chunk.tables()
    cells = chunk.index[table.cells]
    weighted = shares[cells].toarray() * weights[cells, None]
    squares = with_values(table.values, table.values.data**2)
    return multiply(table.values, weighted, transposed=True), multiply(squares, weighted, transposed=True)


def removed_by_default(model: FittedModel) -> np.ndarray:
    """Return a mask of the model's batch columns that showed a technical effect."""
    return np.array([column.is_batch for column in model.columns]) & ~model.spared_columns()


def split_states(shares: sparse.csr_array, design: Design, is_removed: np.ndarray) -> sparse.csr_array:
    """Split each state by the levels of the columns whose effects stay, so that those are never compared.

    Every combination has a column, whether or not these cells have it.
    """
    states = shares.indices.astype(np.int64)
    n_states = shares.shape[1]
    for variable, is_kept in zip(design.variables, ~is_removed, strict=True):
        if is_kept and variable.n_levels is not None:
            n_baselines = 0 if variable.is_batch else 1
            n_levels = variable.width + n_baselines
            states = states * n_levels + np.repeat(variable.values + n_baselines, np.diff(shares.indptr))
            n_states *= int(n_levels)
    return sparse.csr_array((shares.data, states, shares.indptr), (shares.shape[0], n_states))


def state_moments(
    matrix: CountMatrix, index: int, shares: sparse.csr_array, sample: Sample
) -> StateMoments | None:
    """Estimate the sums over all of a fit's cells, from the sample's cells x states.

    The matrix is the sample's source of this index.
    """
    if not needs_counts(matrix.views) or shares.shape[1] > MOST_STORED_STATES:
        return None
    assert sample.whole.design is not None
    logs = replace(weighted_logs(matrix, matrix.scan.totals > 0), source=index)
    weights = np.asarray(logs.cell_weight)[sample.selector]
    # A sample favours small batches, so each of its cells stands for as many as its batch has to each.
    batches = joint_levels(batch_levels(sample.whole.design))
    sampled = batches[sample.selector]
    stands_for = np.bincount(batches)[sampled] / np.bincount(sampled)[sampled]

    cells = Cells(replace(sample.of(sample.whole.with_views([logs])), design=None), sample.pool)
    sums, squares = cells.sum(_chunk_state_sums, shares, stands_for * weights)
    masses = _masses(weights, shares, stands_for)
    return StateMoments(masses, sums.T.astype(np.float32), squares.T.astype(np.float32))


class Strata(NamedTuple):
    """The combinations of batch and state that some cells have."""

    #: Cells x strata: each cell's shares, which add up to 1.
    members: sparse.csr_array
    #: Each stratum's level in each batch column, the coarsest first.
    levels: list[np.ndarray]
    #: Each stratum's state. Those that occur are numbered from 0 up, in their order.
    states: np.ndarray

    @classmethod
    def of(cls, shares: sparse.csr_array, design: Design, is_removed: np.ndarray) -> Self:
        """Find them from the result of `split_states`."""
        cells = np.repeat(np.arange(shares.shape[0]), np.diff(shares.indptr))  # of each stored share
        removed = [variable.values[cells] for variable in compress(design.variables, is_removed)]
        removed = removed or [np.zeros(len(cells), int)]
        states = joint_levels([shares.indices])
        codes = joint_levels([joint_levels(removed), states])
        _, first_shares = np.unique(codes, return_index=True)
        members = Rows(shares.indptr.astype(np.int32), codes.astype(np.int32), shares.data)
        levels = sorted((joint_levels([column[first_shares]]) for column in removed), key=np.max)
        return cls(from_rows(members, len(first_shares)), levels, states[first_shares])


def _chunk_stratum_sums(chunk: Chunk, states: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Sum y in each stratum, and y^2 in each state, with weights. The design holds the members."""
    (table,) = chunk.tables()
    members = table.weighted(table.design).T.tocsr()
    squares = _sum_by(states, members) @ with_values(table.values, table.values.data**2)
    return members @ table.values, squares.toarray()


def _shrunken_ratios(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Shrink ratios of Poisson counts towards 1. A ratio's error gives it the z-score of Anscombe's root."""
    expected = np.maximum(expected, _LEAST_EXPECTED)
    errors = (np.sqrt(observed + ANSCOMBE) + np.sqrt(expected + ANSCOMBE)) / (2 * expected)
    return 1 + shrink(observed / expected - 1, errors**2)[0]


def _shrunken_means(
    sums: np.ndarray,
    squares: np.ndarray,
    masses: np.ndarray,
    levels: Sequence[np.ndarray],
    states: np.ndarray,
) -> np.ndarray:
    """Return strata x features, from the strata's sums and masses and the states' sums of squares.

    Every stratum starts at its state's mean m. Then, for one group of strata after another, the means are
    multiplied by the group's shrunken ratio of observed to expected sums, and scaled back to the states'
    totals. The groups are first each batch level, and then each level within each state.

    If batches are drawn at random within a state, a cell's y has the variance d m. Dividing both sums by
    their variance over their mean thus makes them behave as Poisson counts do.
    """
    sizes = masses[:, [0]] + _LEAST_MASS
    state_sums = _sum_by(states, sums)
    state_sizes = _sum_by(states, sizes)
    pooled = state_sums / state_sizes
    dispersions = squares.astype(np.float32) / (state_sums + TINY) - pooled
    dispersions = np.maximum(dispersions, _LEAST_SHARE_LEFT * pooled)[states]

    pairs = [joint_levels([level, states]) for level in levels]
    # Each has the groups, their parts in each state, the size of what holds them, and the squared weights.
    steps = [(level, pair, sizes.sum(), masses[:, [1]]) for level, pair in zip(levels, pairs, strict=True)]
    steps += [(pair, pair, state_sizes[states], masses[:, [2]]) for pair in pairs]
    means = pooled[states]
    for group, pair, outer_size, squared_weights in steps:
        # A group that has a state to itself sets that state's mean, so it shows no effect there.
        rest_of_state = np.maximum(1 - _sum_by(pair, sizes)[pair] / state_sizes[states], _LEAST_SHARE_LEFT)
        rest_of_all = np.maximum(1 - _sum_by(group, sizes)[group] / outer_size, _LEAST_SHARE_LEFT)
        expected = _sum_by(group, sizes * rest_of_state / rest_of_all * means)
        observed = np.maximum(expected + _sum_by(group, sums - sizes * means), 0)
        variance = _sum_by(group, squared_weights * rest_of_state * dispersions * means)
        to_counts = expected / (variance + TINY)
        means *= _shrunken_ratios(observed * to_counts, expected * to_counts)[group]
        means *= (state_sums / (_sum_by(states, sizes * means) + TINY))[states]
    return means


def _means(
    source: Source, logs: View, strata: Strata, of_all: StateMoments | None, features: np.ndarray, pool: Pool
) -> Means:
    """Find those of `features`. All the source's features inform the prior, a block of them at a time."""
    members, levels, states = strata
    task = partial(_chunk_stratum_sums, states=states)
    sums, squares = over_cells(task, [source], [logs], Design([], members), pool, share=0.5)
    masses = _masses(np.asarray(logs.cell_weight), members)
    if of_all is not None:  # each state gets one more stratum, of the fit's cells that are not here
        missing_masses = np.maximum(of_all.masses - _sum_by(states, masses), 0)
        missing_sums = np.fmax(of_all.sums - _sum_by(states, sums).toarray(), 0) * (
            missing_masses[:, [0]] > 0
        )
        sums = sparse.vstack([sums, sparse.csr_array(missing_sums)], dtype=np.float32)
        squares = np.fmax(of_all.squares, squares)
        masses = np.vstack([masses, missing_masses], dtype=np.float32)
        levels = [np.append(level, np.full(len(squares), level.max() + 1)) for level in levels]
        states = np.append(states, np.arange(len(squares)))
    sums = sums.tocsc()

    n_blocks = -(-source.n_features // BLOCK_FEATURES)
    means = np.empty((len(states), len(features)), np.float32)

    def fill(k: int) -> None:
        block = slice(k, None, n_blocks)
        is_in_block = features % n_blocks == k
        of_block = _shrunken_means(sums[:, block].toarray(), squares[:, block], masses, levels, states)
        means[:, is_in_block] = of_block[:, features[is_in_block] // n_blocks]

    list(pool.in_order(partial(fill, k) for k in np.unique(features % n_blocks)))
    sizes = masses[:, [0]] + _LEAST_MASS
    return Means(means, _sum_by(states, sizes * means) / _sum_by(states, sizes), states)


def corrected_counts(
    source: Source,
    logs: View,
    strata: Strata,
    of_all: StateMoments | None,
    features: np.ndarray,
    as_they_are: np.ndarray,
    seeds: np.ndarray,
    pool: Pool,
) -> sparse.csr_array:
    """Return cells x `features`, which are positions among the source's. The source must hold every cell.

    `logs` is from `weighted_logs`. `of_all` has the fit's sums for the strata's states and the source's
    features, if they are to stand in for missing cells. `as_they_are` masks the features to leave alone.
    Each cell has a seed.
    """
    means = _means(source, logs, strata, of_all, features, pool)
    means.of_strata[:, as_they_are] = 0
    means.of_states[:, as_they_are] = 0
    task = partial(redraw_chunk, means=means, seeds=seeds)
    parts = over_cells(task, [source.only(features)], [logs], Design([], strata.members), pool, share=1)
    return sparse.vstack(parts, format="csr")
