"""The one builder of a modality's views. A fit and a projection both call it, so their views agree.

A fit takes the caps and the cells' noise from its own cells. A projection passes those that the model kept.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..data.depth import depth_weights
from ..data.named_views import named_view
from ..data.scan import MAX_MAGNITUDE
from ..data.sources import Source
from ..data.views import View
from ..execution.chunks import Chunk
from ..execution.passes import over_cells
from ..execution.threads import Pool
from ..numerics.guards import TINY
from ..numerics.sparse_rows import with_values
from .count_matrix import CountMatrix

#: Under the rule "noise", a cell weighs at most this many times its size factor, and at most this much in
#: all. The squares of a nearly empty cell are small too, though it says nothing.
MOST_NOISE_WEIGHT = 4.0
#: Nor does it weigh less than this. Stored fits name the rule, so their projections need both numbers.
LEAST_NOISE_WEIGHT = 0.2


def _sum_chunk(chunk: Chunk, coefficients: np.ndarray, power: int) -> list[np.ndarray]:
    (table,) = chunk.tables()
    sums = np.zeros(len(chunk.index))
    sums[table.cells] = with_values(table.values, table.values.data**power) @ coefficients
    return [sums]


def _cell_sums(source: Source, view: View, coefficients: np.ndarray, power: int, pool: Pool) -> np.ndarray:
    """Return sum_j coefficients_j value_ij^power for each cell i, from one pass."""
    task = partial(_sum_chunk, coefficients=coefficients, power=power)
    return np.concatenate(over_cells(task, [source], [replace(view, source=0)], None, pool))


def _ceiling(matrix: CountMatrix) -> np.ndarray:
    """Cap count / size factor where its Pearson residual is sqrt(cells), as sctransform does.

    Without the cap, one cell could become a factor.
    """
    scan = matrix.scan
    total_size = scan.n_present if matrix.size is None else matrix.size[matrix.source.present].sum()
    mean = np.abs(scan.sums) / max(total_size, TINY)
    return np.minimum(mean + np.sqrt(scan.n_present * mean), MAX_MAGNITUDE)


def build_views(
    matrix: CountMatrix,
    index: int,
    method: str,
    pool: Pool,
    *,
    ceiling: np.ndarray | None = None,
    centre_features: np.ndarray | None = None,
    centre_level: float = 0.0,
) -> dict[str, View]:
    """Build the matrix's views, and those of its PCA, for the problem's source of this index.

    The centre of a cell's log ratios is its mean of log1p(count) over the mask `centre_features`, less
    `centre_level`. By default the mask has the features that vary and set the depth.
    """
    log_centre = None
    if "clr" in matrix.views:
        if centre_features is None:
            centre_features = matrix.varies if matrix.counted is None else matrix.varies & matrix.counted
        shares = centre_features / max(centre_features.sum(), 1)
        log_centre = _cell_sums(matrix.source, View("gaussian", 0, "log1p"), shares, 1, pool) - centre_level
    define = partial(
        named_view,
        source=index,
        n_features=matrix.source.n_features,
        size=matrix.size,
        log_centre=log_centre,
        ceiling=(_ceiling(matrix) if ceiling is None else ceiling).astype(np.float32),
        method=method,
    )
    return {name: define(name) for name in dict.fromkeys([*matrix.views, *matrix.pca_views])}


def weigh_cells(
    views: dict[str, View],
    matrix: CountMatrix,
    rule: str,
    pool: Pool,
    noise: tuple[np.ndarray, np.ndarray] | None = None,
) -> dict[str, View]:
    """Give the cells their weights in the views of the PCA, by the rule "none", "depth" or "noise".

    "depth" weighs shallow cells down. "noise" gives every cell the same noise: with the features' precisions
    p and variances v in `noise`, and a cell's logs y, its weight is sum p v / sum p y^2. That is for data so
    sparse that its squares are nearly all noise. With far more features than cells, a cell that is a little
    noisier than the rest would else be a factor.
    """
    weights = None
    if rule == "depth" and matrix.size is not None:
        weights = depth_weights(matrix.size)
    elif rule == "noise" and noise is not None:
        precision, variance = noise
        logs = views[matrix.pca_views[0]]
        squares = _cell_sums(matrix.source, logs, precision / max(precision @ variance, TINY), 2, pool)
        most = 1 if logs.size is None else np.minimum(logs.size, 1) * MOST_NOISE_WEIGHT
        weights = np.minimum(1 / np.maximum(squares, TINY), most)
        weights = np.maximum(weights, LEAST_NOISE_WEIGHT).astype(np.float32)
    return views | {name: replace(views[name], cell_weight=weights) for name in matrix.pca_views}
