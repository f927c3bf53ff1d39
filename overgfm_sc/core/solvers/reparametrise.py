"""Parameter expansion: moves that keep the linear predictor, which gradient steps make only slowly."""

from typing import NamedTuple

import numpy as np

from ..data.design import Design, known_columns
from ..execution.cells import Cells
from ..execution.chunks import Chunk
from ..likelihood.parameters import Parameters


class _Moments(NamedTuple):
    """Of the known columns with themselves and with the factors, and of the factors."""

    gram: np.ndarray
    cross: np.ndarray
    second: np.ndarray


def _moments(chunk: Chunk, factors: np.ndarray) -> tuple[np.ndarray, _Moments]:
    known, h = known_columns(len(factors), chunk.design), factors.astype(float)
    return factors, _Moments((known.T @ known).toarray(), known.T @ h, h.T @ h)


def _move(
    chunk: Chunk, factors: np.ndarray, explained: np.ndarray, matrix: np.ndarray
) -> tuple[np.ndarray, None]:
    return ((factors - known_columns(len(factors), chunk.design) @ explained) @ matrix).astype(
        np.float32
    ), None


def centre_batches(at: Parameters, design: Design | None) -> None:
    """Make the intercept that of the average cell, and batch effects departures from it."""
    for variable, terms in () if design is None else zip(design.variables, design.spans, strict=True):
        if variable.is_batch:
            mean = (
                at.effects[:, terms]
                @ np.bincount(variable.values, minlength=variable.width)
                / len(variable.values)
            )
            at.effects[:, terms] -= mean[:, None]
            at.intercepts[:] += mean


def reparametrise(
    cells: Cells, at: Parameters, information: np.ndarray | None = None, precision: np.ndarray | None = None
) -> tuple[Parameters, np.ndarray]:
    """Hand the factors' mean and their covariate effects to the features' coefficients.

    With the mean curvature `information` and the prior's `precision`, also change to the basis in which
    the factors' posteriors have unit second moments and a cell's mean curvature is diagonal. Returns
    the parameters and the inverse of the matrix that multiplied the loadings.
    """
    design, (gram, cross, second) = cells.problem.design, cells.run(_moments)
    explained = np.linalg.solve(gram + 1e-6 * np.eye(len(gram)), cross)
    if design is not None:
        explained[1:][design.is_batch] = 0  # batches were only controls; see `alignment`
    explained[0] = (cross[0] - gram[0, 1:] @ explained[1:]) / cells.n_cells
    second = second - cross.T @ explained - explained.T @ cross + explained.T @ gram @ explained

    loadings, matrix = at.loadings.astype(float), np.eye(at.n_comps)
    if information is not None and precision is not None:
        curvature = (loadings.T * information) @ loadings
        root = np.linalg.cholesky(
            second / cells.n_cells + np.linalg.inv(curvature + np.diag(precision)) + 1e-8 * matrix
        )
        matrix = root @ np.linalg.eigh(root.T @ curvature @ root)[1][:, ::-1]
        matrix *= np.where(np.diag(matrix) < 0, -1, 1)
    inverse = np.linalg.inv(matrix)
    cells.run(_move, explained, inverse.T)
    moved = at.like(at.matrix)
    moved.intercepts[:] += loadings @ explained[0]
    moved.effects[:] += loadings @ explained[1:].T
    moved.loadings[:] = loadings @ matrix
    centre_batches(moved, design)
    return moved, inverse
