"""The leading eigenvectors of a matrix that is known only through its products, in few passes."""

from collections.abc import Callable

import numpy as np

from .sparse_products import LANES

#: The least number of spare vectors in a block.
OVERSAMPLING = 2


def _orthonormal(block: np.ndarray) -> np.ndarray:
    """By the Gram matrix, which for a tall block is several times as fast as Householder's QR."""
    block = block.astype(float)
    values, axes = np.linalg.eigh(block.T @ block)
    return (block @ (axes / np.sqrt(np.maximum(values, 1e-15 * values[-1])))).astype(np.float32)


def top_eigenpairs(
    times: Callable[[np.ndarray], np.ndarray], size: int, q: int, n_passes: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Randomised block Krylov iteration on a positive semidefinite matrix.

    It keeps every pass's block, where power iteration keeps the last. The factors that part subtypes
    lie close to the noise, and power iteration takes twice the passes to find them.
    """
    width = -(-(q + OVERSAMPLING) // LANES) * LANES
    basis = np.zeros((size, min(size, n_passes * width)), np.float32, order="F")
    projected = np.zeros((basis.shape[1], basis.shape[1]))
    # Noise fills the first block, and stands in for later ones once the matrix's range is spent.
    noise = np.random.default_rng(seed).random(size * width + basis.shape[1], np.float32) - np.float32(0.5)
    block = np.zeros((size, width), np.float32)
    for first in range(0, basis.shape[1], width):
        last = min(first + width, basis.shape[1])
        block = block / max(float(block.max()), -float(block.min()), 1e-30)
        block += 1e-5 * noise[first : first + size * width].reshape(size, width)
        block = block[:, : last - first]
        for _ in range(2):
            block = _orthonormal(block - basis[:, :first] @ (basis[:, :first].T @ block))
        basis[:, first:last] = block
        block = times(block).astype(np.float32, copy=False)
        projected[:last, first:last] = basis[:, :last].T @ block
    eigenvalues, rotation = np.linalg.eigh(projected, UPLO="U")
    vectors = basis @ rotation[:, ::-1][:, :q].astype(np.float32)
    return eigenvalues[::-1][:q], vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(q)])
