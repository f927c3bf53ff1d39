"""The penalty on the bound, and its empirical-Bayes estimate.

The model behind it has h_i ~ N(0, I) and b_jk ~ N(0, variance of factor k in the view). With Gaussian
posteriors on both, and each feature's curvature taken at its mean over cells, each side's
uncertainty acts on the other as a ridge. That ridge grows with the number of cells and features as
the noise does, so it needs no tuning.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..likelihood.parameters import Parameters
from ..likelihood.sums import FeatureSums
from .preconditioners import MAX_MOVE

#: The prior standard deviation of a dispersion's logit about the trend in abundance.
LOGIT_SPREAD = 0.4
#: In a feature's own units. It keeps a weak factor from being switched off before it has formed.
MIN_LOADING_VARIANCE = 2e-3
#: Steps of MacKay's fixed point for each estimate of the prior, which is then close to converged.
EVIDENCE_STEPS = 8
#: The precision that stands for no prior; it only keeps a separable Bernoulli feature finite.
FLAT_PRECISION = 1e-2
_PER_ROW = "scale", "abundance", "curvature", "loading_variances", "logit_mean"


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent Gaussians, centred on zero except for the dispersions' logits."""

    cell_precision: np.ndarray
    #: Shaped like the parameters.
    precision: np.ndarray
    logit_mean: np.ndarray
    #: Shaped like the parameters: the inverse of a step that counts as large.
    units: np.ndarray
    #: Per row: the variance that uncertain factors and loadings add to z, summed over cells. It costs
    #: added_variance / (lambda + noise) / 2, which keeps lambda from shrinking to an overfitted residual.
    added_variance: np.ndarray | float = 0.0
    noise: np.ndarray | float = 1.0

    def _deviation(self, at: Parameters) -> np.ndarray:
        deviation = at.like(at.matrix)
        deviation.logits[:] -= self.logit_mean
        return deviation.matrix

    def penalty(self, at: Parameters) -> float:
        ridge = np.sum(self.precision * self._deviation(at) ** 2, dtype=float)
        return float(ridge + np.sum(self.added_variance / (at.dispersions + self.noise))) / 2

    def pull(self, at: Parameters) -> np.ndarray:
        """The penalty's gradient."""
        pull = at.like(self.precision * self._deviation(at))
        pull.logits[:] -= self.added_variance / (at.dispersions + self.noise) ** 2 * at.dispersion_slopes / 2
        return pull.matrix


def prior_of(
    at: Parameters,
    scale: np.ndarray,
    term_variances: np.ndarray,
    cells: np.ndarray,
    loadings: np.ndarray | float,
) -> Prior:
    """A prior from the precisions of factors and loadings. `scale` is each row's squared unit."""
    precision, units = at.like(0), at.like(1 / np.sqrt(scale)[:, None])
    precision.loadings[:] = loadings
    precision.effects[:] = 1 / np.outer(scale, term_variances)
    precision.logits[:], units.logits[:] = 1 / LOGIT_SPREAD**2, 1
    return Prior(cells.astype(np.float32), precision.matrix, at.logits.copy(), units.matrix)


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """What the prior is made from. Arrays have a row per feature of each view."""

    #: The squared unit: a Gaussian feature's variance, and 1 for counts.
    scale: np.ndarray
    #: The log of how many cells have the feature; the dispersions' trend is linear in it.
    abundance: np.ndarray
    term_variances: np.ndarray
    #: The mean over cells of the bound's curvature in z.
    curvature: np.ndarray
    loading_variances: np.ndarray
    logit_mean: np.ndarray
    #: Whether other views have settled the factors, which then neither move nor add any uncertainty.
    known_factors: bool = False

    @classmethod
    def first(
        cls,
        at: Parameters,
        scale: np.ndarray,
        abundance: np.ndarray,
        term_variances: np.ndarray,
        curvature: np.ndarray,
    ) -> Self:
        """A loose guess from the starting parameters."""
        variances, logit_mean = np.empty(at.loadings.shape), np.empty(len(scale))
        for span in at.spans:
            unit = scale[span, None]
            variances[span] = unit * np.maximum(
                2 * (at.loadings[span] ** 2 / unit).mean(axis=0), MIN_LOADING_VARIANCE
            )
            logit_mean[span] = at.logits[span].mean()
        return cls(scale, abundance, term_variances, curvature, variances, logit_mean)

    def prior(self, at: Parameters, n_cells: int) -> Prior:
        information = at.weight * self.curvature
        loading_spread = 1 / (n_cells * information[:, None] + 1 / self.loading_variances)
        cell_precision = 1 + information @ loading_spread
        cell_spread = 1 / (cell_precision + information @ np.square(at.loadings, dtype=float))
        cell_spread *= not self.known_factors
        precision = 1 / self.loading_variances + n_cells * np.outer(information, cell_spread)
        prior = prior_of(at, self.scale, self.term_variances, cell_precision, precision)
        added_variance = n_cells * at.weight * (at.loadings**2 @ cell_spread + loading_spread.sum(axis=1))
        noise = np.maximum(1 / np.maximum(self.curvature, 1e-30) - at.dispersions, 0)
        return replace(prior, logit_mean=self.logit_mean, added_variance=added_variance, noise=noise)

    def flat_prior(self, at: Parameters) -> Prior:
        prior = prior_of(
            at,
            self.scale,
            self.term_variances,
            np.full(at.n_comps, FLAT_PRECISION),
            FLAT_PRECISION / self.scale[:, None],
        )
        replace(at, matrix=prior.precision).logits[:] = FLAT_PRECISION
        return prior

    def given_factors(self, rows: np.ndarray) -> Self:
        per_row = {name: getattr(self, name)[rows] for name in _PER_ROW}
        return replace(self, **per_row, known_factors=True)

    def measured(self, totals: FeatureSums, n_cells: int) -> Self:
        return replace(self, curvature=totals.curvature / n_cells)

    def rotated(self, inverse: np.ndarray) -> Self:
        """For loadings that were multiplied by the inverse of `inverse`."""
        return replace(self, loading_variances=1 / ((1 / self.loading_variances) @ inverse.T**2))

    def refitted(self, at: Parameters, totals: FeatureSums, n_cells: int) -> Self:
        """Raise the evidence for the loadings' variances and the dispersions' trend, view by view."""
        variances, logit_mean = self.loading_variances.copy(), self.logit_mean.copy()
        for span in at.spans:
            rows = span.start + np.flatnonzero(at.weight[span])
            if len(rows):
                variances[rows] = self._loading_variances(at, rows, n_cells)
                logit_mean[rows] += self._trend_step(at, rows, totals)
        return replace(self, loading_variances=variances, logit_mean=logit_mean)

    def _loading_variances(self, at: Parameters, rows: np.ndarray, n_cells: int) -> np.ndarray:
        """MacKay's fixed point: the posterior means' squares over their degrees of freedom."""
        unit, variances = self.scale[rows, None], self.loading_variances[rows]
        information = (n_cells * at.weight * self.curvature)[rows, None]
        evidence = at.loadings[rows] * (information + 1 / variances)
        for _ in range(EVIDENCE_STEPS):
            spread = 1 / (information + 1 / variances)
            squares = ((evidence * spread) ** 2 / unit).sum(axis=0)
            freedom = (information * spread).sum(axis=0)
            variances = unit * np.maximum(squares / (freedom + 1e-12), MIN_LOADING_VARIANCE)
        return variances

    def _trend_step(self, at: Parameters, rows: np.ndarray, totals: FeatureSums) -> np.ndarray:
        """One Newton step on the trend, with each logit's own deviation from it integrated out."""
        precision = 1 / LOGIT_SPREAD**2
        information = (totals.squared_curvature * at.dispersion_slopes**2 * at.weight)[rows] / 2
        weights = information * precision / (information + precision)
        score = precision * (at.logits[rows] - self.logit_mean[rows]) * (information > 0)
        basis = np.column_stack([np.ones(len(rows)), self.abundance[rows] - self.abundance[rows].mean()])
        step = np.linalg.solve((basis.T * weights) @ basis + np.eye(2), basis.T @ score)
        return np.clip(basis @ step, -2 * MAX_MOVE, 2 * MAX_MOVE)
