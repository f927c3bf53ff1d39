"""The leading eigenvectors of a matrix that is known only through its products, in few passes."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from .sparse_products import LANES

#: The least number of spare vectors in a block.
OVERSAMPLING = 2
#: The iteration ends when a pass adds less than this share to the eigenvalues' excess over the block's least.
#: Data whose axes are all close to the noise, as in ATAC, thus gets more passes.
KRYLOV_TOL = 0.04


def _orthonormal(block: np.ndarray) -> np.ndarray:
    """By the Gram matrix, which for a tall block is several times as fast as Householder's QR."""
    exact = block.astype(float)
    values, axes = np.linalg.eigh(exact.T @ exact)
    return block @ (axes / np.sqrt(np.maximum(values, 1e-15 * values[-1]))).astype(np.float32)


def top_eigenpairs(
    times: Callable[[np.ndarray], np.ndarray], start: np.ndarray, q: int, seed: int, most_passes: float
) -> tuple[np.ndarray, np.ndarray]:
    """Randomised block Krylov iteration on a positive semidefinite matrix. `start` has any number of columns.

    It keeps every pass's block, where power iteration keeps the last. The factors that part subtypes
    lie close to the noise, and power iteration takes twice the passes to find them.
    """
    size, width = len(start), -(-(q + OVERSAMPLING) // LANES) * LANES
    block = np.zeros((size, width), np.float32)
    block[:, : start.shape[1]] = start[:, :width]
    # Noise fills the first block, and stands in for later ones once the matrix's range is spent.
    noise = 1e-5 * (np.random.default_rng(seed).random(size * (width + 1), np.float32) - np.float32(0.5))
    blocks: list[np.ndarray] = []
    projected, values = np.zeros((0, 0)), np.zeros(q)
    while True:
        block /= max(float(block.max()), -float(block.min()), 1e-30)
        block += noise[len(projected) :][: block.size].reshape(block.shape)
        block = block[:, : size - len(projected)]
        for _ in range(2):
            for own in blocks:
                block -= own @ (own.T @ block)
            block = _orthonormal(block)
        blocks.append(block)
        block = times(block)
        projected = np.pad(projected, (0, block.shape[1]))
        projected[:, -block.shape[1] :] = np.vstack([own.T @ block for own in blocks])
        found, rotation = np.linalg.eigh(projected, UPLO="U")
        before, values, floor = values, found[::-1][:q], found[-block.shape[1]]
        growth, excess = np.array([values - before, values - floor]) @ (
            1 / (values + 1e-5 * values[0] + 1e-30)
        )
        is_settled = len(blocks) > 1 and not growth > KRYLOV_TOL * excess
        if is_settled or len(blocks) >= most_passes or len(projected) == size:
            break
    parts = np.split(rotation[:, ::-1][:, :q].astype(np.float32), np.arange(1, len(blocks)) * width)
    vectors = reduce(np.add, (own @ part for own, part in zip(blocks, parts, strict=True)))
    return values, vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(q)])
