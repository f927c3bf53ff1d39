"""Thin counts, or add reads to them, until their logs have the wanted means."""

# ruff: noqa: NPY002 (numba has a generator for each thread, which can be seeded for each cell)

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..execution.chunks import Chunk
from ..numerics.jit import kernel
from ..numerics.sparse_rows import Rows, from_rows


class Means(NamedTuple):
    """The means of log1p(count / size factor) that cells have, and those that they are to have."""

    #: Strata x features, and states x features.
    of_strata: np.ndarray
    of_states: np.ndarray
    #: Each stratum's state.
    states: np.ndarray


@kernel
def _redraw(
    counts: Rows, sizes: np.ndarray, members: Rows, means: Means, seeds: np.ndarray, result: Rows
) -> None:
    """Fill `result`. A cell has the mean a of its strata, and is to have the mean b of its states.

    Where b < a, each read stays with the chance expm1(b) / expm1(a). Where b > a, a Poisson number of reads
    is added, with the mean that raises the log by b - a.
    """
    n_features = means.of_strata.shape[1]
    n_stored = 0
    scratch = np.empty((3, n_features), np.float32)
    row = scratch[0]
    actual = scratch[1]
    wanted = scratch[2]
    for i in range(len(sizes)):
        np.random.seed(seeds[i])  # so that the result does not depend on how the cells are chunked
        scratch[:] = 0
        for k in range(counts.indptr[i], counts.indptr[i + 1]):
            row[counts.indices[k]] = np.floor(counts.data[k] + np.random.random())  # makes fractions whole
        for k in range(members.indptr[i], members.indptr[i + 1]):
            stratum = members.indices[k]
            share = members.data[k]
            of_stratum = means.of_strata[stratum]
            of_state = means.of_states[means.states[stratum]]
            for j in range(n_features):
                actual[j] += share * of_stratum[j]
                wanted[j] += share * of_state[j]
        # Added reads are a Poisson process along the features. An empty cell gets none.
        wait = np.random.exponential() if counts.indptr[i] < counts.indptr[i + 1] else np.inf
        # The first read raises a log by less than its slope at zero says, so this many more are needed.
        size = sizes[i]
        extra = 1 / np.log1p(1 / size) - size
        for j in range(n_features):
            count = row[j]
            gap = wanted[j] - actual[j]
            if gap > 0:
                wait -= np.expm1(gap) * (size * np.exp(actual[j]) + extra)
                if wait < 0:
                    count = count + 1 + np.random.poisson(-wait)
                    wait = np.random.exponential()
            elif gap < 0 < count:
                count -= np.random.binomial(int(count), 1 - np.expm1(wanted[j]) / np.expm1(actual[j]))
            if count > 0:
                result.indices[n_stored] = j
                result.data[n_stored] = count
                n_stored += 1
        result.indptr[i + 1] = n_stored


def redraw_chunk(chunk: Chunk, means: Means, seeds: np.ndarray) -> list[sparse.csr_array]:
    """Return a chunk's new counts. Its view has the size factors, and its design the cells' strata."""
    (counts,) = chunk.matrices
    (logs,) = chunk.views
    most = counts.shape[0] * counts.shape[1]  # memory that is never written to costs nothing
    result = Rows(np.zeros_like(counts.indptr), np.empty(most, np.int32), np.empty(most, np.float32))
    _redraw(Rows.of(counts), np.asarray(logs.size), Rows.of(chunk.design), means, seeds[chunk.index], result)
    for array in (result.indices, result.data):
        array.resize(result.indptr[-1], refcheck=False)
    return [from_rows(result, counts.shape[1])]
