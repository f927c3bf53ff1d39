"""The weights that UMAP gives to the edges of a neighbour graph (McInnes, Healy and Melville, 2018).

Cell i gives its neighbour j the weight a_ij = exp(-(d_ij - rho_i) / sigma_i), where rho_i is its least
positive distance. The bandwidth sigma_i makes its weights sum to log2(k), where k counts the cell too. The
edge then gets a_ij + a_ji - a_ij a_ji, the chance that either cell chooses the other.
"""

import numpy as np
from scipy import sparse

from ..numerics.jit import kernel
from .search import Nearest

#: A bandwidth is at least this share of the cell's mean distance, as in umap-learn. The weights of a cell
#: with many equally near neighbours exceed their sum at any bandwidth.
LEAST_BANDWIDTH = 1e-3
#: Newton's method ends when the weights' sum is this close to its target, or after this many steps.
_SUM_TOLERANCE = 1e-6
_MOST_STEPS = 64


@kernel
def _directed_weights(distances: np.ndarray, weights: np.ndarray) -> None:
    """Fill cells x neighbours.

    The sum of the weights is convex and falls in the rate 1 / sigma, so Newton's method from the rate zero
    rises to the root without overshooting it.
    """
    n_others = distances.shape[1]
    target = np.log2(n_others + 1)
    excess = np.empty(n_others)
    for i in range(len(distances)):
        least = 0.0
        total_distance = 0.0
        for j in range(n_others):
            least = least if least > 0 else distances[i, j]
            excess[j] = distances[i, j] - least
            total_distance += distances[i, j]
        highest_rate = (n_others + 1) / (LEAST_BANDWIDTH * total_distance) if total_distance > 0 else 0.0

        rate = 0.0
        for _ in range(_MOST_STEPS):
            surplus = -target
            slope = 0.0
            for j in range(n_others):
                weight = np.exp(-rate * excess[j])
                weights[i, j] = weight
                surplus += weight
                slope += weight * excess[j]
            if surplus < _SUM_TOLERANCE or slope == 0 or rate == highest_rate:
                break
            rate = min(rate + surplus / slope, highest_rate)


def as_sparse(rows: np.ndarray, values: np.ndarray) -> sparse.csr_array:
    """Return cells x cells, from the neighbours' rows and values. Zeros stay, as for equal cells."""
    n_cells, n_others = rows.shape
    index_type = np.int32 if rows.size < 2**31 else np.int64
    indptr = np.arange(n_cells + 1, dtype=index_type) * n_others
    return sparse.csr_array((values.ravel(), rows.ravel(), indptr), (n_cells, n_cells))


def connectivities(nearest: Nearest) -> sparse.csr_array:
    """Return the symmetric weights, from each cell's neighbours without itself."""
    weights = np.empty_like(nearest.distances)
    _directed_weights(nearest.distances, weights)
    directed = as_sparse(nearest.rows.copy(), weights)
    directed.sort_indices()
    reverse = directed.T.tocsr()
    return directed + reverse - directed * reverse
