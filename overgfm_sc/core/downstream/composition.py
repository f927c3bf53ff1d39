"""Whether two groups of cells differ in their features' shares by more than counting noise.

Where depth spans orders of magnitude, it can bend the embedding of one population into clusters. Means of
count / size factor do not depend on depth, so they tell such clusters from real ones.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..data.depth import depth_weights
from ..data.scan import Scan
from ..data.sources import Source
from ..execution.chunks import Chunk
from ..execution.passes import over_cells
from ..execution.threads import Pool
from ..numerics.jit import kernel
from ..numerics.sparse_rows import Rows

#: Only so many of the most often seen features are summed, which bounds the memory.
MOST_FEATURES = 10_000


@kernel
def _add_moments(
    counts: Rows,
    columns: np.ndarray,
    groups: np.ndarray,
    sizes: np.ndarray,
    weights: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Add these cells to `moments`, which is laid out as in `Composition`. Feature j goes to columns[j]."""
    for i in range(len(groups)):
        group_moments = moments[groups[i]]
        per_count = weights[i] / sizes[i]
        for k in range(counts.indptr[i], counts.indptr[i + 1]):
            column = columns[counts.indices[k]]
            x = counts.data[k]
            group_moments[column, 0] += per_count * x
            group_moments[column, 1] += per_count / sizes[i] * x * (x - 1)


def _chunk_moments(
    chunk: Chunk,
    shape: tuple[int, ...],
    columns: np.ndarray,
    groups: np.ndarray,
    sizes: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Return the moments of one chunk. `groups`, `sizes` and `weights` are those of all cells."""
    cells = chunk.index[chunk.present[0]]
    moments = np.zeros(shape, np.float32)
    _add_moments(Rows.of(chunk.matrices[0]), columns, groups[cells], sizes[cells], weights[cells], moments)
    return moments


class Composition(NamedTuple):
    """Sums over each group's cells, which have the counts x, size factors s and weights w."""

    #: Groups x features x [w x / s, w x (x - 1) / s^2]. The second estimates the squared rate without bias.
    moments: np.ndarray
    #: Groups x [w, w^2, w^2 / s].
    masses: np.ndarray

    @classmethod
    def of(cls, source: Source, scan: Scan, sizes: np.ndarray, groups: np.ndarray, pool: Pool) -> Self:
        """Take the sums in one pass over a modality. `sizes` and `groups` have an entry for each cell."""
        weights = depth_weights(sizes) * (scan.totals > 0)
        n_kept = min(source.n_features, MOST_FEATURES)
        ranks = np.argsort(np.argsort(-scan.nonzero))
        columns = np.minimum(ranks, n_kept)  # one further column takes all other features, and is dropped
        shape = (groups.max() + 1, n_kept + 1, 2)
        task = partial(
            _chunk_moments, shape=shape, columns=columns, groups=groups, sizes=sizes, weights=weights
        )
        moments = over_cells(task, [source], [], None, pool)
        masses = [np.bincount(groups, terms) for terms in (weights, weights**2, weights**2 / sizes)]
        return cls(moments[:, :-1], np.column_stack(masses))

    def strength(self, left: list[int], right: list[int]) -> float:
        """Return by how many standard errors the counts of two sides differ. Each side is a list of groups.

        Let a feature's count be Poisson with the mean s r, where the rate r varies between cells with the
        mean m and the variance v. A side's weighted mean of x / s then has the variance

            (m sum w^2 / s + v sum w^2) / (sum w)^2.

        With m and v pooled over both sides, this gives each feature a z-score for the difference of the two
        means. If p independent features do not differ, sum (z^2 - 1) has the mean 0 and the variance 2 p.
        The result is that sum over its standard deviation.
        """
        moments = np.array([self.moments[left].sum(axis=0), self.moments[right].sum(axis=0)])
        masses = np.array([self.masses[left].sum(axis=0), self.masses[right].sum(axis=0)])
        rate_sums, squared_rate_sums = moments.transpose(2, 0, 1)
        weights, squared_weights, squared_weights_over_sizes = masses.T
        if not weights.all():
            return np.inf  # a side that lacks the modality cannot be compared

        means = rate_sums / weights[:, None]
        pooled_means = rate_sums.sum(axis=0) / weights.sum()
        rate_variances = np.maximum(np.sum(squared_rate_sums - rate_sums * means, axis=0), 0) / weights.sum()
        from_counting = pooled_means * np.sum(squared_weights_over_sizes / weights**2)
        from_rates = rate_variances * np.sum(squared_weights / weights**2)
        variances = from_counting + from_rates

        has_enough_counts = pooled_means**2 > variances  # with fewer, a z-score is far from normal
        z_squares = (means[0] - means[1])[has_enough_counts] ** 2 / variances[has_enough_counts]
        return float(np.sum(z_squares - 1) / np.sqrt(2 * max(len(z_squares), 1)))
