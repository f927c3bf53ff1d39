"""The package's search for neighbours, beside faiss."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter

import numpy as np
from sklearn.neighbors import NearestNeighbors

import overgfm_sc as og
from overgfm_sc.core.execution.threads import thread_pool
from overgfm_sc.core.neighbours.search import nearest_points

from ..atlas import atlas
from ..reporting import table
from .everyday import deep_cells

#: As `sc.pp.neighbors` counts them, with the cell itself.
N_NEIGHBOURS = 15
THREADS = 2
#: A library is given more effort until it finds this share of the exact neighbours.
NEEDED_RECALL = 0.98
CHECKED_CELLS = 1000

#: From the points and an effort to each point's neighbours.
Search = Callable[[np.ndarray, int], np.ndarray]


def ours(points: np.ndarray, _: int) -> np.ndarray:
    with thread_pool(THREADS) as pool:
        return nearest_points(points, points, N_NEIGHBOURS, pool).rows


def faiss_lists(points: np.ndarray, effort: int) -> np.ndarray:
    import faiss

    index = faiss.index_factory(points.shape[1], f"IVF{int(np.sqrt(len(points)))},Flat")
    index.cp.niter = 5
    index.train(points)
    index.add(points)
    index.nprobe = effort
    return index.search(points, N_NEIGHBOURS)[1]


def faiss_graph(points: np.ndarray, effort: int) -> np.ndarray:
    import faiss

    index = faiss.IndexHNSWFlat(points.shape[1], 16)
    index.add(points)
    index.hnsw.efSearch = 2 * effort
    return index.search(points, N_NEIGHBOURS)[1]


SEARCHES: dict[str, Search] = {
    "overgfm_sc": ours,
    "faiss, inverted file": faiss_lists,
    "faiss, HNSW": faiss_graph,
}


def _seconds_and_recall(search: Search, points: np.ndarray, checked: np.ndarray, exact: np.ndarray) -> str:
    for effort in (8, 12, 16, 24, 32, 48, 64, 96):
        started = perf_counter()
        rows = search(points, effort)
        seconds = perf_counter() - started
        recall = np.mean(
            [np.isin(true, given).mean() for true, given in zip(exact, rows[checked], strict=True)]
        )
        if recall >= NEEDED_RECALL:
            break
    return f"{seconds:.1f} ({recall:.3f})"


def compare(points: np.ndarray, names: list[str]) -> list[str]:
    checked = np.random.default_rng(0).choice(len(points), CHECKED_CELLS, replace=False)
    exact = NearestNeighbors(n_neighbors=N_NEIGHBOURS).fit(points).kneighbors(points[checked])[1][:, 1:]
    return [_seconds_and_recall(SEARCHES[name], points, checked, exact) for name in names]


def neighbours(_: Path) -> list[str]:
    names = [name for name in SEARCHES if find_spec(name.partition(",")[0])]
    ours(np.eye(N_NEIGHBOURS, dtype=np.float32), 0)
    rows = []
    for title, make in (("100,000 deep cells", deep_cells), ("100,000 simulated cells", atlas)):
        adata = make(100_000)
        og.tl.overgfm(adata)
        rows.append([title, *compare(adata.obsm["X_overgfm"], names)])
    return [table(["Seconds (share of the exact neighbours)", *names], rows)]
