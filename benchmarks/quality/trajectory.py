"""Whether a smooth trajectory stays one curve, in its order."""

import anndata as ad
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.stats import spearmanr
from sklearn.neighbors import kneighbors_graph

from .. import yardstick
from ..reporting import table
from .methods import PCAS, overgfm


def simulate(n_cells: int, n_genes: int, depth: float, seed: int = 0) -> ad.AnnData:
    """Negative binomial counts. A tenth of the genes switch, or rise and fall, along obs["time"]."""
    rng = np.random.default_rng(seed)
    time = rng.random(n_cells)
    lag = (time[:, None] - rng.random(n_genes)) / rng.uniform(0.05, 0.25, n_genes)
    shape = np.where(rng.random(n_genes) < 0.5, np.exp(-(lag**2) / 2), np.tanh(lag) / 2)
    rates = np.exp(
        rng.normal(0, 1.4, n_genes) + shape * rng.normal(0, 1.5, n_genes) * (rng.random(n_genes) < 0.1)
    )
    rates *= depth * rng.lognormal(0, 0.35, (n_cells, 1)) / rates.sum(axis=1, keepdims=True)
    adata = ad.AnnData(
        sparse.csr_matrix(rng.poisson(rates * rng.gamma(10, 0.1, rates.shape)), dtype=np.float32)
    )
    adata.obs["time"] = time
    return adata[:, adata.X.getnnz(axis=0) >= 5].copy()


def curve_scores(embedding: np.ndarray, time: np.ndarray) -> tuple[int, float, float]:
    """The neighbour graph's pieces, time's rank correlation with distance along it, and neighbours' lag."""
    graph = kneighbors_graph(embedding, yardstick.N_NEIGHBORS, mode="distance")
    along = csgraph.dijkstra(graph, directed=False, indices=int(time.argmin()))
    lag = np.abs(time[yardstick.neighbours(embedding)] - time[:, None]).mean()
    return csgraph.connected_components(graph)[0], float(spearmanr(along, time)[0]), float(lag)


def trajectory() -> list[str]:
    rows = []
    for depth in (500, 5000):
        adata = simulate(3000, 4000, depth)
        for name, method in {"OverGFM": overgfm, **PCAS}.items():
            pieces, order, lag = curve_scores(method(adata), adata.obs["time"].to_numpy())
            rows.append([f"{depth:,}", name, pieces, f"{order:.3f}", f"{lag:.3f}"])
    return [
        table(
            [
                "Counts a cell",
                "Method",
                "Pieces of the graph",
                "Correlation with time",
                "Neighbours' distance in time",
            ],
            rows,
        )
    ]
