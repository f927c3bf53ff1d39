"""The trace statistic, which measures how well factors or loadings were recovered."""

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
    estimate = as_matrix(estimate, "estimate")
    truth = as_matrix(truth, "truth")
    if len(estimate) != len(truth):
        raise InputError(
            f"`estimate` has {len(estimate)} rows and `truth` has {len(truth)}. "
            "Pass both with the same cells or features as rows."
        )
    if not truth.any():
        raise InputError("`truth` is all zero, so it spans no space. Pass the true factors or loadings.")
    # The share does not depend on the scale, and at this one the squares neither overflow nor all vanish.
    truth = truth / np.abs(truth).max()
    # With an orthonormal basis Q, P is Q Q', so the numerator is the sum of the squares of Q' truth.
    projected = column_basis(estimate).T @ truth
    share = float(np.square(projected).sum() / np.square(truth).sum())
    # Rounding can take the share just above 1.
    return min(share, 1.0)
