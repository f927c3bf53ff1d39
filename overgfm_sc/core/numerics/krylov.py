"""The leading eigenvectors of a matrix A that is known only through its products, in few passes.

Randomised block Krylov iteration builds an orthonormal basis Q of the blocks S, A S, A^2 S, ..., for a thin
starting block S. The eigenpairs of the small matrix Q' A Q then approximate the leading ones of A.

Each product costs a pass over the data. Power iteration keeps only the last block, and takes twice the passes
to find axes that lie close to the noise, as those that separate subtypes do.
"""

from collections.abc import Callable

import numpy as np

from .guards import TINY
from .own_noise import OwnNoise
from .sparse_products import padded_width

#: The least number of spare vectors in a block.
OVERSAMPLING = 2
#: The iteration ends when a pass adds less than this share to the eigenvalues' excess over the block's least.
#: Data whose axes are all close to the noise, as in ATAC, thus gets more passes.
KRYLOV_TOL = 0.04
#: The range of the noise that is added to each block, beside the block's largest entry. The noise fills the
#: first block's empty columns, and stands in for later blocks once the matrix's range is spent.
_BLOCK_NOISE = 1e-5
#: An eigenvalue far below this share of the largest hardly counts in the test of convergence.
_NEGLIGIBLE_EIGENVALUE = 1e-5
#: The eigenvalues of a block's Gram matrix are held above this share of the largest. Less is rounding error.
_GRAM_FLOOR = 1e-15


def _orthonormal(block: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the block's columns.

    It comes from the Gram matrix, which for a tall block is several times as fast as Householder's QR.
    """
    in_double = block.astype(float)
    eigenvalues, axes = np.linalg.eigh(in_double.T @ in_double)
    lengths = np.sqrt(np.maximum(eigenvalues, _GRAM_FLOOR * eigenvalues[-1]))
    return block @ (axes / lengths).astype(np.float32)


def _has_converged(eigenvalues: np.ndarray, previous: np.ndarray, floor: float) -> bool:
    """Tell whether the last pass raised the eigenvalues little, beside their excess over `floor`.

    Each eigenvalue's growth and excess count relative to its size.
    """
    weights = 1 / (eigenvalues + _NEGLIGIBLE_EIGENVALUE * eigenvalues[0] + TINY)
    growth = (eigenvalues - previous) @ weights
    excess = (eigenvalues - floor) @ weights
    return not growth > KRYLOV_TOL * excess  # written so that NaN ends the iteration too


def _ritz_vectors(blocks: list[np.ndarray], coordinates: np.ndarray) -> np.ndarray:
    """Return hstack(blocks) @ coordinates, with signs that make each vector's largest entry positive."""
    block_ends = np.cumsum([block.shape[1] for block in blocks])
    by_block = np.split(coordinates.astype(np.float32), block_ends[:-1])
    vectors = blocks[0] @ by_block[0]
    for block, block_coordinates in zip(blocks[1:], by_block[1:], strict=True):
        vectors += block @ block_coordinates
    largest_rows = np.abs(vectors).argmax(axis=0)
    return vectors * np.sign(vectors[largest_rows, np.arange(vectors.shape[1])])


def top_eigenpairs(
    times: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    q: int,
    seed: int,
    most_passes: float,
    own_noise: OwnNoise | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the q largest eigenvalues of a positive semidefinite matrix, and their eigenvectors.

    `times` multiplies the matrix by a block of vectors, and is called at most `most_passes` times. `start`
    is a guess at the eigenvectors, with any number of columns.

    With `own_noise` the vectors span the leading axes of A - D, and D is estimated again after each product.
    Within that span they are still the axes of A, whose variances are returned.
    """
    size = len(start)
    width = padded_width(q + OVERSAMPLING)
    block = np.zeros((size, width), np.float32)
    block[:, : start.shape[1]] = start[:, :width]
    # One draw serves all the blocks, since each reads it from a different offset.
    rng = np.random.default_rng(seed)
    noise = _BLOCK_NOISE * (rng.random(size * (width + 1), np.float32) - np.float32(0.5))

    blocks: list[np.ndarray] = []
    projected = np.zeros((0, 0))  # Q' A Q
    noise_root = None if own_noise is None else own_noise.root(0)
    while True:
        n_basis_vectors = len(projected)
        block /= max(float(block.max()), -float(block.min()), TINY)
        block += noise[n_basis_vectors : n_basis_vectors + block.size].reshape(block.shape)
        block = block[:, : size - n_basis_vectors]
        # Rounding leaves a trace of the earlier blocks after one round of Gram-Schmidt, so there are two.
        for _ in range(2):
            for earlier in blocks:
                block -= earlier @ (earlier.T @ block)
            block = _orthonormal(block)
        blocks.append(block)

        block = times(block)
        n_new = block.shape[1]
        projected = np.pad(projected, (0, n_new))
        projected[:, -n_new:] = np.vstack([earlier.T @ block for earlier in blocks])
        projected = np.triu(projected) + np.triu(projected, 1).T
        reduced = projected
        if noise_root is not None:
            noise_in_basis = np.hstack([noise_root @ earlier for earlier in blocks])
            reduced = projected - noise_in_basis.T @ noise_in_basis
        eigenvalues, rotation = np.linalg.eigh(reduced)
        leading = np.maximum(eigenvalues[::-1][:q], 0)
        coordinates = rotation[:, ::-1][:, :q]

        if len(blocks) >= most_passes or len(projected) == size:
            break
        if len(blocks) > 1:
            previous = np.linalg.eigvalsh(reduced[:-n_new, :-n_new])[::-1][:q]
            if _has_converged(leading, np.maximum(previous, 0), floor=max(eigenvalues[-n_new], 0)):
                break
        if own_noise is not None:
            noise_root = own_noise.root(np.square(_ritz_vectors(blocks, coordinates)) @ leading)
            block -= noise_root.T @ (noise_root @ blocks[-1])

    variances, within_span = np.linalg.eigh(coordinates.T @ projected @ coordinates)
    return variances[::-1], _ritz_vectors(blocks, coordinates @ within_span[:, ::-1])
