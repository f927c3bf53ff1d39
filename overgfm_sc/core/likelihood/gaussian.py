"""A Gaussian view's share of a sweep: sparse products and Gram matrices, O(nnz q)."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..execution.chunks import Table
from ..numerics.sparse_products import multiply
from .operands import Operands
from .sums import FeatureSums, ViewTerms


class GaussianMoments(NamedTuple):
    """Weighted sums of products of the values x, the predictors u and the design d. x_x is a diagonal."""

    x_x: np.ndarray
    x_u: np.ndarray
    u_u: np.ndarray
    d_x: sparse.csr_array
    d_u: np.ndarray
    d_d: np.ndarray

    def finished(self, operands: Operands, /) -> FeatureSums:
        """The bound is the log-likelihood, less log(2 pi) / 2 an entry.

        With the residual r = x - z, |r|^2 = |x|^2 - z'(x + r), and z is linear in the parameters.
        """
        lam, linear, effects = operands.dispersions, operands.linear, operands.effects
        n_cells, squares = self.u_u[-2, -2], self.x_x
        r_u = self.x_u - linear @ self.u_u
        d_r = term_curvature = np.zeros_like(effects)
        if len(effects):
            r_u -= effects.T @ self.d_u
            d_x = self.d_x.toarray().astype(float)
            d_r = d_x - self.d_u @ linear.T - self.d_d @ effects
            squares = squares - np.einsum("lj,lj->j", effects, d_x + d_r)
            term_curvature = self.d_d.diagonal()[:, None] / lam
        scaled = (squares - np.einsum("jk,jk->j", linear, self.x_u + r_u)) / lam
        bound, dispersion_score = -(scaled + n_cells * np.log(lam)) / 2, (scaled - n_cells) / lam / 2
        return FeatureSums(
            scalars=np.stack([bound, dispersion_score, n_cells / lam, n_cells / lam**2]),
            gradient=r_u.T / lam,
            moments=np.concatenate([self.u_u[-2], np.diag(self.u_u)])[:, None] / lam,
            term_gradient=d_r / lam,
            term_curvature=term_curvature,
        )


def gaussian_terms(
    table: Table, predictors: np.ndarray, operands: Operands, *, features: bool, curvature: bool
) -> ViewTerms:
    x, width, u = table.values, predictors.shape[1], predictors.astype(float)
    design = None if table.design is None else table.design.astype(float)
    gradient = multiply(x, operands.weighted)[:, : width - 2] - u @ operands.gram[:width]
    if design is not None:
        gradient -= design @ operands.gram[width:]
    moments = None
    if features:
        weighted, d_u, d_d = table.weighted(u), np.empty(0), np.empty(0)
        (x_x, *_), d_x = table.sums
        if design is not None:
            d_u, d_d = design.T @ weighted, design.T @ table.weighted(design)
        moments = GaussianMoments(x_x, multiply(x, weighted, transposed=True), u.T @ weighted, d_x, d_u, d_d)
    return ViewTerms(table.weighted(gradient), table.weighted(operands.squares.sum(axis=0)), moments)
