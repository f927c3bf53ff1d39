"""Counts without the batch effect, in two passes.

A population is the cells of one batch in one state. The first pass finds each feature's mean of
log1p(count / size factor) in each population, shrunk towards the state's mean over all batches. The second
thins a count where its cell's own mean is the higher, and adds reads where it is the lower. Means of the
counts themselves would follow a few cells, above all in data without UMIs.
"""

# ruff: noqa: NPY002 (numba's generator is its own, one for each thread, and can be seeded for each cell)

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self, TypeVar

import numpy as np
from scipy import sparse

from ..batches.states import states_of
from ..data.design import Design
from ..data.sources import Source
from ..data.views import View
from ..execution.chunks import Chunk
from ..execution.passes import over_cells
from ..execution.threads import Pool
from ..linear.axes import AXES_ROWS, Metric
from ..linear.baseline import BLOCK_FEATURES
from ..numerics.jit import kernel
from ..numerics.shrinkage import shrink
from ..numerics.sparse_rows import Rows, from_rows, with_values

#: Fewer states than the alignment has, since each must give a mean for every feature in every batch.
CORRECTION_STATES = 20
#: A cell is shared among states, so that a continuum gets no steps, down to this part of its largest share.
LEAST_SHARE = 0.1
#: The square root of a Poisson count plus this is nearly normal.
ANSCOMBE = 3 / 8

Rowed = TypeVar("Rowed", np.ndarray, sparse.csr_array)


def joint_levels(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Codes from 0 up for the combinations that occur."""
    codes = np.zeros(len(columns[0]), np.int64)
    for own in columns:
        codes = np.unique(codes * (np.ptp(own) + 1) + own, return_inverse=True)[1]
    return codes


def _sum_by(codes: np.ndarray, rows: Rowed) -> Rowed:
    return sparse.csr_array((np.ones(len(codes), np.float32), (codes, np.arange(len(codes))))) @ rows


def state_shares(embedding: np.ndarray, is_cell: np.ndarray) -> sparse.csr_array:
    """Cells x states. The states are learnt from the cells under the mask."""
    if is_cell.sum() <= 2 * embedding.shape[1]:  # too few to turn into states
        return sparse.csr_array(np.ones((len(embedding), 1), np.float32))
    identity, parts = np.eye(embedding.shape[1]), []
    states = states_of(embedding[is_cell], Metric(identity, 1, identity, 0), CORRECTION_STATES)
    for top in range(0, len(embedding), AXES_ROWS):
        shares = states.shares(embedding[top : top + AXES_ROWS], ()).astype(np.float32)
        shares[shares < LEAST_SHARE * shares.max(axis=1, keepdims=True)] = 0
        parts.append(sparse.csr_array(shares / shares.sum(axis=1, keepdims=True)))
    return sparse.vstack(parts, format="csr")


class Populations(NamedTuple):
    #: Cells x populations: each cell's shares, which add up to 1.
    members: sparse.csr_array
    #: Each population's level in each batch column, and its state. Cells that differ in a column whose
    #: effect is kept are in different states.
    levels: list[np.ndarray]
    states: np.ndarray

    @classmethod
    def of(cls, shares: sparse.csr_array, removed: Sequence[np.ndarray], kept: Sequence[np.ndarray]) -> Self:
        """From cells x states, and each cell's level in each column."""
        cells, batches = np.repeat(np.arange(shares.shape[0]), np.diff(shares.indptr)), joint_levels(removed)
        states = joint_levels([shares.indices, *(own[cells] for own in kept)])
        codes = joint_levels([batches[cells], states])
        first = np.unique(codes, return_index=True)[1]
        members = from_rows(Rows(shares.indptr, codes.astype(np.int32), shares.data), len(first))
        levels = sorted((joint_levels([own[cells[first]]]) for own in removed), key=np.max)
        return cls(members, levels, states[first])


class _Means(NamedTuple):
    """Of the logs: populations x features, and states x features. Then each population's state."""

    own: np.ndarray
    pooled: np.ndarray
    states: np.ndarray


def _moments(chunk: Chunk, states: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Weighted sums of the logs in each population, and of their squares in each state."""
    (table,) = chunk.tables()
    members, logs = table.weighted(table.design).T.tocsr(), table.values
    return members @ logs, (_sum_by(states, members) @ with_values(logs, logs.data**2)).toarray()


def _shrunken_ratios(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Of Poisson counts. A ratio's error is that which gives it the same z-score as Anscombe's root has."""
    expected = np.maximum(expected, 1e-6)
    errors = (np.sqrt(observed + ANSCOMBE) + np.sqrt(expected + ANSCOMBE)) / (2 * expected)
    return 1 + shrink(observed / expected - 1, errors**2)[0]


def _shrunken_means(
    observed: np.ndarray, squares: np.ndarray, weights: np.ndarray, populations: Populations
) -> np.ndarray:
    """Populations x features, from the moments of cells with these weights."""
    members, levels, states = populations
    sizes = (weights @ members + np.float32(1e-12))[:, None]
    in_state, state_sizes = _sum_by(states, observed), _sum_by(states, sizes)
    pooled, pairs = in_state / state_sizes, [joint_levels([level, states]) for level in levels]
    # A cell's variance over its mean, if the batches are drawn at random within a state.
    dispersions = np.maximum(squares.astype(np.float32) / (in_state + 1e-30) - pooled, 1e-4 * pooled)[states]
    own = pooled[states]

    def scale_by(level: np.ndarray, pair: np.ndarray, whole: np.ndarray, masses: np.ndarray) -> None:
        """`whole` is the size of what a level is a part of, and `masses` are the sums of squared weights."""
        # A level that has a state to itself sets that state's mean, so it shows no effect there.
        others = np.maximum(1 - _sum_by(pair, sizes)[pair] / state_sizes[states], 1e-4)
        overall = np.maximum(1 - _sum_by(level, sizes)[level] / whole, 1e-4)
        expected = _sum_by(level, sizes * others / overall * own)
        found = np.maximum(expected + _sum_by(level, observed - sizes * own), 0)
        scale = expected / (_sum_by(level, masses[:, None] * others * dispersions * own) + 1e-30)
        own[:] *= _shrunken_ratios(found * scale, expected * scale)[level]
        own[:] *= (in_state / (_sum_by(states, sizes * own) + 1e-30))[states]

    # First what each level does in all states, and then how it departs from that in each.
    for level, pair in zip(levels, pairs, strict=True):
        scale_by(level, pair, sizes.sum(), weights**2 @ members)
    for pair in pairs:
        scale_by(pair, pair, state_sizes[states], weights**2 @ members.power(2))
    return own


def _means(source: Source, logs: View, populations: Populations, features: np.ndarray, pool: Pool) -> _Means:
    """All the features inform the prior. They are taken in blocks, since thousands of batches are large."""
    members, _, states = populations
    sums, squares = over_cells(
        partial(_moments, states=states), [source], [logs], Design([], members), pool, share=0.5
    )
    sums, weights, n_blocks = (
        sums.tocsc(),
        np.asarray(logs.cell_weight),
        -(-source.n_features // BLOCK_FEATURES),
    )
    own = np.empty((len(states), len(features)), np.float32)

    def fill(k: int) -> None:
        block, wanted = slice(k, None, n_blocks), features % n_blocks == k
        found = _shrunken_means(sums[:, block].toarray(), squares[:, block], weights, populations)
        own[:, wanted] = found[:, features[wanted] // n_blocks]

    list(pool.in_order(partial(fill, k) for k in np.unique(features % n_blocks)))
    sizes = (weights @ members + np.float32(1e-12))[:, None]
    return _Means(own, _sum_by(states, sizes * own) / _sum_by(states, sizes), states)


@kernel
def _redraw(
    counts: Rows, sizes: np.ndarray, members: Rows, means: _Means, seeds: np.ndarray, result: Rows
) -> None:
    n_features, n = means.own.shape[1], 0
    scratch = np.empty((3, n_features), np.float32)
    row, own, wanted = scratch[0], scratch[1], scratch[2]
    for i in range(len(sizes)):
        np.random.seed(seeds[i])  # so that the result does not depend on how the cells are chunked
        scratch[:] = 0
        for k in range(counts.indptr[i], counts.indptr[i + 1]):
            row[counts.indices[k]] = np.floor(counts.data[k] + np.random.random())  # makes fractions whole
        for k in range(members.indptr[i], members.indptr[i + 1]):
            population, share = members.indices[k], members.data[k]
            of_batch, of_state = means.own[population], means.pooled[means.states[population]]
            for j in range(n_features):
                own[j] += share * of_batch[j]
                wanted[j] += share * of_state[j]
        # Added reads are a Poisson process along the features. An empty cell gets none.
        wait = np.random.exponential() if counts.indptr[i] < counts.indptr[i + 1] else np.inf
        # The first read raises a log by less than its slope at zero says.
        size, extra = sizes[i], 1 / np.log1p(1 / sizes[i]) - sizes[i]
        for j in range(n_features):
            count, gap = row[j], wanted[j] - own[j]
            if gap > 0:  # as many reads as raise the population's mean log by the gap
                wait -= np.expm1(gap) * (size * np.exp(own[j]) + extra)
                if wait < 0:
                    count, wait = count + 1 + np.random.poisson(-wait), np.random.exponential()
            elif gap < 0 < count:
                count -= np.random.binomial(int(count), 1 - np.expm1(wanted[j]) / np.expm1(own[j]))
            if count > 0:
                result.indices[n], result.data[n] = j, count
                n += 1
        result.indptr[i + 1] = n


def _corrected(chunk: Chunk, means: _Means, seed: int) -> list[sparse.csr_array]:
    (counts,), (logs,), seeds = chunk.matrices, chunk.views, (chunk.index + seed) % np.iinfo(np.uint32).max
    most = counts.shape[0] * counts.shape[1]  # memory that is never written to costs nothing
    result = Rows(np.zeros_like(counts.indptr), np.empty(most, np.int32), np.empty(most, np.float32))
    _redraw(Rows.of(counts), np.asarray(logs.size), Rows.of(chunk.design), means, seeds, result)
    for array in result[1:]:
        array.resize(result.indptr[-1], refcheck=False)
    return [from_rows(result, counts.shape[1])]


def corrected_counts(
    source: Source,
    logs: View,
    populations: Populations,
    features: np.ndarray,
    as_they_are: np.ndarray,
    seed: int,
    pool: Pool,
) -> sparse.csr_array:
    """Cells x `features`, which are positions among the source's. The source must hold every cell.

    `logs` has the cells' size factors and weights. `as_they_are` masks the features to leave alone.
    """
    means = _means(source, logs, populations, features, pool)
    means.own[:, as_they_are] = means.pooled[:, as_they_are] = 0
    first = int(np.random.default_rng(seed).integers(np.iinfo(np.uint32).max))
    task, design = partial(_corrected, means=means, seed=first), Design([], populations.members)
    parts = over_cells(task, [source.only(features)], [logs], design, pool, share=1)
    return sparse.vstack(parts, format="csr")
