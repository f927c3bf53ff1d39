"""The trace statistic."""

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from ._matrices import as_matrix, column_basis


def trace_statistic(estimate: ArrayLike, truth: ArrayLike) -> float:
    """The share of `truth` that lies in the column space of `estimate`.

    With P the projection onto that space, this is ``trace(truth.T @ P @ truth) / trace(truth.T @ truth)``.
    Rotating or rescaling the estimate does not change it. The paper's Tr_H compares factors, and its
    Tr_Gamma compares ``np.column_stack([intercepts, loadings])``.

    Parameters
    ----------
    estimate, truth
        Matrices with the same rows. Their numbers of columns can differ.

    Returns
    -------
    A number from 0 to 1; higher is better.

    Examples
    --------
    >>> import overgfm_sc as og
    >>> og.metrics.trace_statistic([[5], [0]], [[1, 0], [0, 1]])
    0.5
    """
    fitted, true = as_matrix(estimate, "estimate"), as_matrix(truth, "truth")
    if len(fitted) != len(true):
        raise InputError(
            f"`estimate` has {len(fitted)} rows and `truth` has {len(true)}. "
            "Pass both with the same cells or features as rows."
        )
    if not true.any():
        raise InputError("`truth` is all zero, so it spans no space. Pass the true factors or loadings.")
    true = true / np.abs(true).max()
    return min(float(np.square(column_basis(fitted).T @ true).sum() / np.square(true).sum()), 1.0)
