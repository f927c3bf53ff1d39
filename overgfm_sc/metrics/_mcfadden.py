"""Adjusted McFadden's pseudo R-squared, which measures how well an embedding explains labels."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import InputError, warn
from ._matrices import as_matrix, column_basis

#: L-BFGS stops with a warning after so many steps.
_MAX_ITER = 5000
#: So many past steps make up L-BFGS's estimate of the curvature. SciPy's default is 10.
_HISTORY_SIZE = 30
#: The regression has settled once a step lowers the loss by no more than this share.
_LOSS_TOLERANCE = 1e-9
#: It has also settled once no entry of the gradient is larger than this.
_GRADIENT_TOLERANCE = 1e-9
#: This floor on the logits keeps their exponentials clear of denormal numbers, which are slow.
_MIN_LOGIT = -200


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
    n_cells = len(matrix)
    codes = _label_codes(labels, n_cells)
    class_sizes = np.bincount(codes)
    n_classes = len(class_sizes)

    # Subtracting a row makes a constant column exactly zero, and keeps the others apart from the intercept.
    with_intercept = np.column_stack([np.ones(n_cells), matrix - matrix[0]])
    # The likelihood depends only on the column space, and an orthogonal basis is the easiest to fit.
    design = column_basis(with_intercept)
    # Only differences between classes matter, so one class's coefficients are not free.
    n_coefficients = design.shape[1] * (n_classes - 1)

    log_likelihood = _max_log_likelihood(design, codes, n_classes)
    # With intercepts alone, each class's probability is its share of the cells.
    null_log_likelihood = class_sizes @ np.log(class_sizes / n_cells)
    return float(1 - (log_likelihood - n_coefficients) / null_log_likelihood)


def _label_codes(labels: ArrayLike, n_cells: int) -> np.ndarray:
    """Check the labels, and return each cell's class as a number from 0 up."""
    values = np.asarray(labels, dtype=object)
    if values.shape != (n_cells,):
        raise InputError(
            f"`labels` has shape {values.shape} and the embedding has {n_cells} rows. "
            "Pass one label for each cell, such as adata.obs['label']."
        )
    codes, classes = pd.factorize(values)
    n_missing = (codes < 0).sum()
    if n_missing > 0:
        raise InputError(f"{n_missing} cells have no label. Leave them out of both arguments.")
    if len(classes) < 2:
        raise InputError("All cells have the same label. Pass labels with at least two classes.")
    return codes


def _max_log_likelihood(design: np.ndarray, codes: np.ndarray, n_classes: int) -> float:
    """Return the largest log-likelihood of a multinomial logistic regression of `codes` on `design`.

    Cell i has the row x_i and the class y_i, and class c has the coefficients w_c. L-BFGS minimises

        loss = sum_i [log sum_c exp(w_c' x_i) - w_{y_i}' x_i].

    Its gradient in w_c is sum_i (p_ci - [y_i = c]) x_i, where p_ci is the softmax over c of w_c' x_i.
    """
    from scipy.optimize import minimize

    cells = np.arange(len(codes))

    def loss_and_gradient(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        logits = coefficients.reshape(n_classes, -1) @ design.T
        # This leaves the softmax as it is, and keeps exp from overflowing.
        logits -= logits.max(axis=0)
        odds = np.exp(np.maximum(logits, _MIN_LOGIT))
        totals = odds.sum(axis=0)
        loss = np.log(totals).sum() - logits[codes, cells].sum()
        residuals = odds / totals
        residuals[codes, cells] -= 1
        gradient = residuals @ design
        return loss, gradient.ravel()

    # Under separation the coefficients diverge but the loss converges, so the loss decides when to stop.
    result = minimize(
        loss_and_gradient,
        np.zeros(n_classes * design.shape[1]),
        jac=True,
        method="L-BFGS-B",
        options={
            "maxiter": _MAX_ITER,
            "maxcor": _HISTORY_SIZE,
            "ftol": _LOSS_TOLERANCE,
            "gtol": _GRADIENT_TOLERANCE,
        },
    )
    if result.nit >= _MAX_ITER:
        warn(f"The regression had not settled after {_MAX_ITER} steps, so R-squared may be slightly too low.")
    return -result.fun
