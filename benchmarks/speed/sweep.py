"""The cost of one sweep, beside that of its matrix products alone."""

from timeit import repeat

import numpy as np
from threadpoolctl import threadpool_limits

import overgfm_sc as og
from overgfm_sc._adapter.inputs.query import prepare_query
from overgfm_sc._adapter.stored.fit import StoredFit
from overgfm_sc.core.execution.cells import Cells
from overgfm_sc.core.execution.threads import thread_pool
from overgfm_sc.core.fitted.placing import query_problem, query_views
from overgfm_sc.core.likelihood.sweep import Sweep
from overgfm_sc.core.likelihood.tile_walk import TILE_ROWS, TILE_WIDTH

from ..atlas import atlas
from ..reporting import table


def _product_floor(width: int) -> float:
    """Nanoseconds an entry for the three products of a tile: z, and the gradient of each side."""
    cells, features = (
        np.ones((TILE_ROWS, width), np.float32),
        np.ones((TILE_WIDTH, width), np.float32),
    )
    tile = cells @ features.T
    seconds = repeat(
        lambda: (np.matmul(cells, features.T, out=tile), tile @ features, tile.T @ cells), number=100
    )
    return min(seconds) / 100 / tile.size * 1e9


def _row(n_comps: int) -> list[object]:
    adata = atlas(8192)
    og.tl.overgfm(adata, n_comps)
    fit = StoredFit(adata)
    factors = fit.model.in_solver_basis(fit.factors)
    with thread_pool(1) as pool:
        (query,), _ = prepare_query(adata, fit, pool)
        problem, parameters, _ = query_problem(fit.model, query, query_views(fit.model, query, pool), pool)
        cells = Cells(problem, pool).keep_tables()
        sweep = Sweep.at(parameters, features=True, curvature=False)
        runs = repeat(
            lambda: cells.sum(lambda chunk: sweep.over(chunk.tables(), factors[chunk.index]).shares),
            number=1,
            repeat=9,
        )
    n_entries = 2 * adata.n_obs * adata.var["overgfm_selected"].sum()
    with threadpool_limits(1):
        return [
            n_comps,
            f"{min(runs) / n_entries * 1e9:.1f}",
            f"{_product_floor(n_comps + 2):.1f}",
        ]


def sweep() -> list[str]:
    header = ["Components", "Whole sweep, ns per entry", "Its three matrix products alone"]
    note = "One thread. The sweep of all four views, over the entries of the two count views."
    return [table(header, [_row(n_comps) for n_comps in (6, 30)]), note]
