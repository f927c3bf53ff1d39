"""What a view must know of each cell before a fit or a projection, from one pass."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..data.depth import HALF_WEIGHT_DEPTH, LEAST_CELL_WEIGHT
from ..data.sources import Source
from ..data.views import View
from ..execution.chunks import Chunk
from ..execution.passes import over_cells
from ..execution.threads import Pool
from ..numerics.sparse_rows import with_values


def _sum(chunk: Chunk, coefficients: np.ndarray, power: int) -> list[np.ndarray]:
    (table,), sums = chunk.tables(), np.zeros(len(chunk.index))
    sums[table.cells] = with_values(table.values, table.values.data**power) @ coefficients
    return [sums]


def _cell_sums(source: Source, view: View, coefficients: np.ndarray, power: int, pool: Pool) -> np.ndarray:
    task, views = partial(_sum, coefficients=coefficients, power=power), [replace(view, source=0)]
    return np.concatenate(over_cells(task, [source], views, None, pool))


def mean_logs(source: Source, used: np.ndarray, pool: Pool) -> np.ndarray:
    """Each cell's mean of log1p(count) over the features under a mask: the centre of its log ratios."""
    return _cell_sums(source, View("gaussian", 0, "log1p"), used / max(used.sum(), 1), 1, pool)


def noise_weights(
    source: Source, view: View, precision: np.ndarray, variance: np.ndarray, pool: Pool
) -> np.ndarray:
    """Weights that give every cell the same noise, for data so sparse that its squares are nearly all noise.

    With far more features than cells, a cell that is a little noisier than the rest would be a factor.
    """
    noise = _cell_sums(source, view, precision / max(precision @ variance, 1e-30), 2, pool)
    # The squares of a nearly empty cell are small too, though it says nothing.
    most = 1 if view.size is None else np.minimum(view.size, 1) / HALF_WEIGHT_DEPTH
    weights = np.minimum(1 / np.maximum(noise, 1e-30), most)
    return np.maximum(weights, LEAST_CELL_WEIGHT).astype(np.float32)
