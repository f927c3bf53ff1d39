"""A Gaussian view's part of a sweep.

A value is x ~ N(z, lambda), so there is no E-step, and the bound is the log-likelihood itself. The linear
predictor is z = linear' u + effects' d, for a cell's predictors u = [factors, 1, offset] and design row d.
Every sum therefore follows from products of x, u and d, which cost O(non-zeros x factors). The dense
residuals r = x - z are never formed.

A name such as `x_u` stands for the sum over the cells of x u', under the cells' weights.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..execution.chunks import Table
from ..numerics.sparse_products import multiply
from .operands import Operands
from .sums import FeatureSums, ViewTerms

#: The position of the column of ones among the predictors.
_INTERCEPT = -2


class GaussianMoments(NamedTuple):
    """A Gaussian view's `Share`: the weighted sums of products of x, u and d."""

    #: Only the diagonal, with a value for each feature.
    x_x: np.ndarray
    x_u: np.ndarray
    u_u: np.ndarray
    #: These three are empty without a design.
    d_x: sparse.csr_array
    d_u: np.ndarray
    d_d: np.ndarray

    def finished(self, operands: Operands, /) -> FeatureSums:
        """Return the view's sums, from the moments of all the cells.

        For cells of total weight n, a feature's bound is -(|r|^2 / lambda + n log lambda) / 2, which leaves
        out the constant n log(2 pi) / 2. Here |r|^2 = |x|^2 - z'(x + r), and z is linear in the parameters.
        """
        lam = operands.dispersions
        linear = operands.linear
        effects = operands.effects
        n = self.u_u[_INTERCEPT, _INTERCEPT]

        r_u = self.x_u - linear @ self.u_u
        if len(effects):
            r_u -= effects.T @ self.d_u
            d_x = self.d_x.toarray().astype(float)
            d_r = d_x - self.d_u @ linear.T - self.d_d @ effects
            r_r = self.x_x - np.einsum("lj,lj->j", effects, d_x + d_r)
            term_curvature = self.d_d.diagonal()[:, None] / lam
        else:
            d_r = np.zeros_like(effects)
            r_r = self.x_x
            term_curvature = np.zeros_like(effects)
        r_r = r_r - np.einsum("jk,jk->j", linear, self.x_u + r_u)

        chi_square = r_r / lam
        bound = -(chi_square + n * np.log(lam)) / 2
        dispersion_score = (chi_square - n) / lam / 2
        # Every entry has the curvature 1 / lambda.
        predictor_moments = np.concatenate([self.u_u[_INTERCEPT], np.diag(self.u_u)])
        return FeatureSums(
            scalars=np.stack([bound, dispersion_score, n / lam, n / lam**2]),
            gradient=r_u.T / lam,
            moments=predictor_moments[:, None] / lam,
            term_gradient=d_r / lam,
            term_curvature=term_curvature,
        )


def _moments(table: Table, u: np.ndarray, d: sparse.csr_array | None) -> GaussianMoments:
    weighted_u = table.weighted(u)
    column_sums, d_x = table.sums
    return GaussianMoments(
        x_x=column_sums[0],
        x_u=multiply(table.values, weighted_u, transposed=True),
        u_u=u.T @ weighted_u,
        d_x=d_x,
        d_u=np.empty(0) if d is None else d.T @ weighted_u,
        d_d=np.empty(0) if d is None else d.T @ table.weighted(d),
    )


def gaussian_terms(table: Table, predictors: np.ndarray, operands: Operands, *, features: bool) -> ViewTerms:
    """Return the cells' derivatives for one chunk of a Gaussian view, and with `features` its moments.

    A cell's gradient is (x - z)' `operands.weighted`. Its curvature depends on nothing but its weight.
    """
    n_predictors = predictors.shape[1]
    n_factors = n_predictors - 2
    u = predictors.astype(float)
    d = None if table.design is None else table.design.astype(float)

    gradient = multiply(table.values, operands.weighted)[:, :n_factors] - u @ operands.gram[:n_predictors]
    if d is not None:
        gradient -= d @ operands.gram[n_predictors:]
    return ViewTerms(
        cell_gradient=table.weighted(gradient),
        cell_curvature=table.weighted(operands.squares.sum(axis=0)),
        share=_moments(table, u, d) if features else None,
    )
