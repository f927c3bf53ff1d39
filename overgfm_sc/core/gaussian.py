"""A Gaussian view's share of a sweep: sparse products and Gram matrices, O(nnz q)."""

from typing import Any

import numpy as np

from .chunks import Table
from .products import column_sums, multiply
from .weights import Weights


def gaussian_terms(
    table: Table, predictors: np.ndarray, weights: Weights, *, features: bool, curvature: bool
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """A Gaussian view's part of `sweep`. Its sums are the moments that `finish_gaussian` takes."""
    x, design, width = table.values, table.design, predictors.shape[1]
    u = predictors.astype(float)
    squares, design_x = column_sums(x, table.design_arrays(), len(weights.effects))
    moments = {"x_x": squares, "x_u": multiply(x, predictors, transposed=True), "u_u": u.T @ u}
    gradient = multiply(x, weights.weighted[:, : width - 2]) - u @ weights.gram[:width]
    if design is not None:
        design = design.astype(float)
        gradient -= design @ weights.gram[width:]
        moments |= {"d_x": design_x, "d_u": design.T @ u, "d_d": design.T @ design}
    return gradient, weights.squares.sum(axis=0), moments


def finish_gaussian(moments: dict[str, Any], weights: Weights) -> dict[str, np.ndarray]:
    """From moments summed over chunks to the sums that a count view gives.

    The bound is the log-likelihood, less log(2 pi) / 2 an entry. With the residual r = x - z,
    |r|^2 = |x|^2 - z'(x + r), and z is linear in the parameters.
    """
    lam, linear, effects, u_u = weights.dispersions, weights.linear, weights.effects, moments["u_u"]
    n_cells, squares = u_u[-2, -2], moments["x_x"]
    r_u = moments["x_u"] - linear @ u_u
    d_r = term_curvature = np.zeros_like(effects)
    if len(effects):
        r_u -= effects.T @ moments["d_u"]
        d_r = moments["d_x"] - moments["d_u"] @ linear.T - moments["d_d"] @ effects
        squares = squares - np.einsum("lj,lj->j", effects, moments["d_x"] + d_r)
        term_curvature = moments["d_d"].diagonal()[:, None] / lam
    scaled = (squares - np.einsum("jk,jk->j", linear, moments["x_u"] + r_u)) / lam
    return {
        "sums": np.stack(
            [
                -(scaled + n_cells * np.log(lam)) / 2,
                (scaled - n_cells) / lam / 2,
                n_cells / lam,
                n_cells / lam**2,
            ]
        ),
        "gradient": r_u.T / lam,
        "moments": np.concatenate([u_u[-2], np.diag(u_u)])[:, None] / lam,
        "term_gradient": d_r / lam,
        "term_curvature": term_curvature,
    }
