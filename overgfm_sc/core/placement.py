"""Place cells with the features' parameters fixed. Each chunk is read once and solved on its own."""

from typing import Any

import numpy as np

from .ascent import maximise
from .cells import Cells, LocalCells
from .chunks import Chunk
from .parameters import Parameters
from .priors import Prior

_MAX_ITER = 100


def _place(
    chunk: Chunk, factors: np.ndarray, at: Parameters, prior: Prior, tol: float
) -> tuple[np.ndarray, Any]:
    alone = LocalCells([chunk.loaded()], [factors])
    maximise(alone, at, prior, free=None, max_iter=_MAX_ITER, tol=tol)
    return gather_factors(alone), ()


def place(cells: Cells, at: Parameters, prior: Prior, tol: float) -> None:
    cells.run(_place, at, prior, tol)


def _share(_: Chunk, factors: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    return factors, [factors]


def gather_factors(cells: Cells) -> np.ndarray:
    return np.vstack(cells.run(_share))
