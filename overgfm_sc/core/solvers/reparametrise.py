"""Parameter expansion: moves that keep the linear predictor, which gradient steps make only slowly."""

import numpy as np

from ..data.design import Design, known_columns
from ..likelihood.parameters import Parameters

#: Batches sum to the intercept, so their Gram matrix needs this ridge to be solved.
GRAM_RIDGE = 1e-6
#: Keeps the Cholesky factor defined where a factor has vanished.
LEAST_SECOND_MOMENT = 1e-8


def centre_batches(parameters: Parameters, design: Design | None) -> None:
    """Make the intercept that of the average cell, and batch effects departures from it, in place."""
    if design is None:
        return
    for variable, terms in zip(design.variables, design.spans, strict=True):
        if variable.is_batch:
            sizes = np.bincount(variable.values, minlength=variable.width)
            mean_effect = parameters.effects[:, terms] @ sizes / len(variable.values)
            parameters.effects[:, terms] -= mean_effect[:, None]
            parameters.intercepts[:] += mean_effect


def centre_factors(
    factors: np.ndarray, parameters: Parameters, design: Design | None
) -> tuple[np.ndarray, Parameters]:
    """Hand the factors' mean and their covariate effects to the features' coefficients.

    With h = k C + r for the known columns k = [1, design], the term h B' is k (C B') + r B'. Batches only
    serve as controls in that regression, since the alignment decides what becomes of their means.
    """
    known = known_columns(len(factors), None if design is None else design.matrix)
    gram = (known.T @ known).toarray()
    cross = known.T @ factors.astype(float)
    coefficients = np.linalg.solve(gram + GRAM_RIDGE * np.eye(len(gram)), cross)
    if design is not None:
        coefficients[1:][design.is_batch] = 0
    coefficients[0] = (cross[0] - gram[0, 1:] @ coefficients[1:]) / len(factors)

    moved = parameters.like(parameters.matrix)
    moved.intercepts[:] += parameters.loadings @ coefficients[0]
    moved.effects[:] += parameters.loadings @ coefficients[1:].T
    centre_batches(moved, design)
    return (factors - known @ coefficients).astype(np.float32), moved


def rotate_factors(
    factors: np.ndarray, parameters: Parameters, information: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, Parameters, np.ndarray]:
    """Change to the basis in which the factors' posteriors have unit second moments, as their prior has.

    Among such bases it takes the one that makes a cell's mean curvature B' diag(information) B diagonal,
    which suits a diagonal preconditioner. `precision` is that of the factors' prior. Return the factors, the
    parameters, and the inverse of the matrix that multiplied the loadings.
    """
    loadings = parameters.loadings.astype(float)
    exact_factors = factors.astype(float)
    curvature = (loadings.T * information) @ loadings
    posterior_covariance = np.linalg.inv(curvature + np.diag(precision))
    second_moments = exact_factors.T @ exact_factors / len(factors) + posterior_covariance
    root = np.linalg.cholesky(second_moments + LEAST_SECOND_MOMENT * np.eye(len(curvature)))
    matrix = root @ np.linalg.eigh(root.T @ curvature @ root)[1][:, ::-1]
    matrix *= np.where(np.diag(matrix) < 0, -1, 1)
    inverse = np.linalg.inv(matrix)

    rotated = parameters.like(parameters.matrix)
    rotated.loadings[:] = loadings @ matrix
    return (exact_factors @ inverse.T).astype(np.float32), rotated, inverse
