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
def _add(
    counts: Rows,
    position: np.ndarray,
    groups: np.ndarray,
    sizes: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    for i in range(len(groups)):
        own, per_count = sums[groups[i]], weights[i] / sizes[i]
        for k in range(counts.indptr[i], counts.indptr[i + 1]):
            j, x = position[counts.indices[k]], counts.data[k]
            own[j, 0] += per_count * x
            own[j, 1] += per_count / sizes[i] * x * (x - 1)


def _sums(
    chunk: Chunk, position: np.ndarray, shape: tuple[int, ...], per_cell: tuple[np.ndarray, ...]
) -> np.ndarray:
    cells, sums = chunk.index[chunk.present[0]], np.zeros(shape, np.float32)
    groups, sizes, weights = (own[cells] for own in per_cell)
    _add(Rows.of(chunk.matrices[0]), position, groups, sizes, weights, sums)
    return sums


class Composition(NamedTuple):
    """Sums over each group's cells, which have the counts x, size factors s and weights w."""

    #: Groups x features x [w x / s, w x (x - 1) / s^2]. The second estimates the squared rate without bias.
    moments: np.ndarray
    #: Groups x [w, w^2, w^2 / s].
    masses: np.ndarray

    @classmethod
    def of(cls, source: Source, scan: Scan, sizes: np.ndarray, groups: np.ndarray, pool: Pool) -> Self:
        weights, n_kept = depth_weights(sizes) * (scan.totals > 0), min(source.n_features, MOST_FEATURES)
        position = np.minimum(np.argsort(np.argsort(-scan.nonzero)), n_kept)  # the last column takes the rest
        shape, per_cell = (groups.max() + 1, n_kept + 1, 2), (groups, sizes, weights)
        moments = over_cells(
            partial(_sums, position=position, shape=shape, per_cell=per_cell), [source], [], None, pool
        )
        masses = [np.bincount(groups, own) for own in (weights, weights**2, weights**2 / sizes)]
        return cls(moments[:, :-1], np.column_stack(masses))

    def strength(self, left: list[int], right: list[int]) -> float:
        """In standard errors: how far the mean of the features' squared z-scores lies above 1."""
        moments, masses = (np.array([own[side].sum(axis=0) for side in (left, right)]) for own in self)
        if not masses[:, 0].all():
            return np.inf  # a side that lacks the modality cannot be compared
        (sums, squares), (mass, spread, counting) = moments.transpose(2, 0, 1), masses.T
        means, pooled = sums / mass[:, None], sums.sum(axis=0) / mass.sum()
        excess = np.maximum(np.sum(squares - sums * means, axis=0), 0) / mass.sum()
        variances = pooled * np.sum(counting / mass**2) + excess * np.sum(spread / mass**2)
        seen = pooled**2 > variances  # with fewer counts a z-score is far from normal
        z_squares = (means[0] - means[1])[seen] ** 2 / variances[seen]
        return float(np.sum(z_squares - 1) / np.sqrt(2 * max(len(z_squares), 1)))
