"""What goes into every method, and what comes out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import overgfm_sc as og

Blocks = Sequence[og.Gaussian | og.Poisson | og.Binomial]


class Estimate(NamedTuple):
    factors: np.ndarray
    loadings: np.ndarray
    intercepts: np.ndarray


def side_by_side(blocks: Blocks) -> np.ndarray:
    return np.hstack([block.values for block in blocks])
