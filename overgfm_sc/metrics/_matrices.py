"""Checking the small dense matrices that the metrics take, and finding their column spaces."""

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError


def as_matrix(values: ArrayLike, name: str) -> np.ndarray:
    """Return the argument called `name` as a finite float64 matrix. A vector becomes one column."""
    try:
        matrix = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` is a {type(values).__name__}. Pass a dense array of numbers.") from error
    if matrix.ndim not in (1, 2) or matrix.size == 0:
        raise InputError(f"`{name}` has shape {matrix.shape}. Pass a matrix with a column for each factor.")
    if not np.isfinite(matrix).all():
        raise InputError(f"`{name}` holds NaN or infinite values. Leave those rows out.")
    return matrix.reshape(len(matrix), -1)


def column_basis(matrix: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the column space, whatever the rank and the scale of each column."""
    from scipy.linalg import orth

    # Without scaling, `orth` would take a column of small values for rounding error and drop it.
    scale = np.abs(matrix).max(axis=0)
    return orth(matrix / np.where(scale > 0, scale, 1))
