"""Adjusted McFadden's pseudo R-squared."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import InputError, warn
from ._matrices import as_matrix, column_basis

_MAX_ITER = 5000


def mcfadden_r2(embedding: ArrayLike, labels: ArrayLike) -> float:
    """How well an embedding explains labels, by adjusted McFadden's pseudo R-squared.

    This is ``1 - (L - k) / L0``. L is the log-likelihood of an unpenalised multinomial logistic regression
    of the labels on the embedding, L0 that of intercepts alone, and k the number of free coefficients,
    intercepts included. Where the embedding separates labels perfectly, L is its supremum.

    Parameters
    ----------
    embedding
        Cells x components, such as ``adata.obsm["X_overgfm"]``.
    labels
        Each cell's label, in the same order.

    Returns
    -------
    A number below 1; higher is better. It is negative if the embedding does not pay for its coefficients.

    Examples
    --------
    >>> import overgfm_sc as og
    >>> round(og.metrics.mcfadden_r2(range(100), ["a"] * 50 + ["b"] * 50), 3)
    0.971
    """
    matrix = as_matrix(embedding, "embedding")
    codes = _label_codes(labels, len(matrix))
    sizes = np.bincount(codes)
    # The likelihood depends only on the column space, and an orthogonal basis is the easiest to fit.
    with_intercept = np.column_stack([np.ones(len(matrix)), matrix - matrix[0]])
    design = column_basis(with_intercept)
    n_coefficients = design.shape[1] * (len(sizes) - 1)
    null = sizes @ np.log(sizes / len(codes))
    return float(1 - (_max_log_likelihood(design, codes, len(sizes)) - n_coefficients) / null)


def _label_codes(labels: ArrayLike, n_cells: int) -> np.ndarray:

    values = np.asarray(labels, dtype=object)
    if values.shape != (n_cells,):
        raise InputError(
            f"`labels` has shape {values.shape} and the embedding has {n_cells} rows. "
            "Pass one label for each cell, such as adata.obs['label']."
        )
    codes, classes = pd.factorize(values)
    if (codes < 0).any():
        raise InputError(f"{(codes < 0).sum()} cells have no label. Leave them out of both arguments.")
    if len(classes) < 2:
        raise InputError("All cells have the same label. Pass labels with at least two classes.")
    return codes


def _max_log_likelihood(design: np.ndarray, codes: np.ndarray, n_classes: int) -> float:
    from scipy.optimize import minimize

    cells = np.arange(len(codes))

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        logits = coefficients.reshape(n_classes, -1) @ design.T
        logits -= logits.max(axis=0)
        # The floor keeps exp clear of denormal numbers, which are slow.
        odds = np.exp(np.maximum(logits, -200))
        totals = odds.sum(axis=0)
        residuals = odds / totals
        residuals[codes, cells] -= 1
        return np.log(totals).sum() - logits[codes, cells].sum(), (residuals @ design).ravel()

    # Under separation the coefficients diverge but the loss converges, so the loss decides when to stop.
    result = minimize(
        loss,
        np.zeros(n_classes * design.shape[1]),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": _MAX_ITER, "maxcor": 30, "ftol": 1e-9, "gtol": 1e-9},
    )
    if result.nit >= _MAX_ITER:
        warn(f"The regression had not settled after {_MAX_ITER} steps, so R-squared may be slightly too low.")
    return -result.fun
