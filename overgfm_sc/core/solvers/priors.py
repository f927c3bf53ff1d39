"""The penalty on the bound, and its empirical-Bayes estimate.

The model behind it has h_i ~ N(0, I) and b_jk ~ N(0, variance of factor k in the view). With Gaussian
posteriors on both, and each feature's curvature taken as its mean over cells, each side's uncertainty acts on
the other as a ridge. That ridge grows with the number of cells and features as the noise does, so it needs no
tuning.

`Shrinkage` holds the estimates, which the warm-up refines. `Prior` is the fixed penalty that is made from
them for one ascent. A row is one feature of one view, and z is the linear predictor.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..likelihood.parameters import Parameters
from ..likelihood.sums import FeatureSums
from ..numerics.guards import TINY

#: The prior standard deviation of a dispersion's logit about the trend in abundance.
LOGIT_SPREAD = 0.4
#: The most that one Newton step moves that trend, in logits. A longer step would outrun its approximation.
MAX_TREND_STEP = 2.0
#: The first guess of the loadings' variance is this multiple of their mean square, so that it is loose.
FIRST_VARIANCE_FACTOR = 2
#: The floor of that variance, in a feature's squared unit. It keeps a weak factor from being switched off
#: before it has formed.
MIN_LOADING_VARIANCE = 2e-3
#: Steps of MacKay's fixed point for each estimate of the prior, which is then close to converged.
EVIDENCE_STEPS = 8
#: The precision that stands for no prior. It only keeps a separable Bernoulli feature finite.
FLAT_PRECISION = 1e-2


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent Gaussian priors, which are centred on zero except for the dispersions' logits."""

    #: Per factor: the precision of a cell's value.
    cell_precision: np.ndarray
    #: Shaped like the parameters: the precision of each.
    precision: np.ndarray
    #: Per row: the prior mean of the dispersion's logit.
    logit_mean: np.ndarray
    #: Shaped like the parameters: the inverse of a step that counts as large.
    units: np.ndarray
    #: Per row: the variance that uncertain factors and loadings add to z, summed over cells.
    added_variance: np.ndarray | float = 0.0
    #: Per row: the variance of one observation on the scale of z, apart from the dispersion lambda.
    noise: np.ndarray | float = 1.0

    def _deviation(self, parameters: Parameters) -> np.ndarray:
        """Return the parameters' matrix less its prior mean."""
        deviation = parameters.like(parameters.matrix)
        deviation.logits[:] -= self.logit_mean
        return deviation.matrix

    def penalty(self, parameters: Parameters) -> float:
        """Return what the features' parameters take from the bound:

            (sum precision * deviation^2 + sum_j added_variance_j / (lambda_j + noise_j)) / 2.

        The second sum keeps lambda from shrinking to the variance of an overfitted residual.
        """
        ridge = np.sum(self.precision * self._deviation(parameters) ** 2, dtype=float)
        uncertainty = np.sum(self.added_variance / (parameters.dispersions + self.noise))
        return float(ridge + uncertainty) / 2

    def pull(self, parameters: Parameters) -> np.ndarray:
        """Return the gradient of `penalty`, shaped like the parameters."""
        gradient = parameters.like(self.precision * self._deviation(parameters))
        variances = parameters.dispersions + self.noise
        gradient.logits[:] -= self.added_variance / variances**2 * parameters.dispersion_slopes / 2
        return gradient.matrix


def prior_of(
    parameters: Parameters,
    scale: np.ndarray,
    term_variances: np.ndarray,
    cells: np.ndarray,
    loadings: np.ndarray | float,
) -> Prior:
    """Return a prior in which the factors have the precision `cells`, and the loadings `loadings`.

    `scale` is each row's squared unit, and `term_variances` each design term's prior variance in that unit.
    The dispersions' logits are centred on their present values. Intercepts and slopes get no prior.
    """
    precision = parameters.like(0)
    precision.loadings[:] = loadings
    precision.effects[:] = 1 / np.outer(scale, term_variances)
    precision.logits[:] = 1 / LOGIT_SPREAD**2
    units = parameters.like(1 / np.sqrt(scale)[:, None])
    units.logits[:] = 1
    return Prior(
        cell_precision=cells.astype(np.float32),
        precision=precision.matrix,
        logit_mean=parameters.logits.copy(),
        units=units.matrix,
    )


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The estimates that a prior is made from."""

    #: Per row: the squared unit, which is a Gaussian feature's variance, and 1 for counts.
    scale: np.ndarray
    #: Per row: the log of how many cells have the feature. The dispersions' trend is linear in it.
    abundance: np.ndarray
    #: Per design term: the prior variance of its effects, in a row's squared unit.
    term_variances: np.ndarray
    #: Per row: the mean over cells of the bound's curvature in z.
    curvature: np.ndarray
    #: Rows x factors: the prior variance of each loading.
    loading_variances: np.ndarray
    #: Per row: the trend of the dispersions' logits.
    logit_mean: np.ndarray
    #: Whether other views have settled the factors, which then neither move nor add any uncertainty.
    known_factors: bool = False

    @classmethod
    def first(
        cls,
        parameters: Parameters,
        scale: np.ndarray,
        abundance: np.ndarray,
        term_variances: np.ndarray,
        curvature: np.ndarray,
    ) -> Self:
        """Make a loose guess from the starting parameters, with a flat trend in each view."""
        loading_variances = np.empty(parameters.loadings.shape)
        logit_mean = np.empty(len(scale))
        for span in parameters.spans:
            squared_units = scale[span, None]
            mean_squares = (parameters.loadings[span] ** 2 / squared_units).mean(axis=0)
            factor_variances = np.maximum(FIRST_VARIANCE_FACTOR * mean_squares, MIN_LOADING_VARIANCE)
            loading_variances[span] = squared_units * factor_variances
            logit_mean[span] = parameters.logits[span].mean()
        return cls(
            scale=scale,
            abundance=abundance,
            term_variances=term_variances,
            curvature=curvature,
            loading_variances=loading_variances,
            logit_mean=logit_mean,
        )

    def prior(self, parameters: Parameters, n_cells: int) -> Prior:
        """Return the prior, with the ridge that each side's uncertainty puts on the other.

        Let row j have the weight w_j, the information I_j = w_j curvature_j in each of n cells, and loadings
        b_jk with the prior variances s_jk. A loading and a cell's factor have the posterior variances

            V_jk = 1 / (n I_j + 1 / s_jk)   and   U_k = 1 / (1 + sum_j I_j (V_jk + b_jk^2)).

        Averaging the bound over them gives a factor the precision 1 + sum_j I_j V_jk, and a loading the
        precision 1 / s_jk + n I_j U_k. The variance that they add to z is n w_j sum_k (b_jk^2 U_k + V_jk).
        """
        loadings = parameters.loadings
        information = parameters.weight * self.curvature
        loading_uncertainty = 1 / (n_cells * information[:, None] + 1 / self.loading_variances)
        cell_precision = 1 + information @ loading_uncertainty
        if self.known_factors:
            factor_uncertainty = np.zeros(parameters.n_comps)
        else:
            factor_uncertainty = 1 / (cell_precision + information @ np.square(loadings, dtype=float))
        loading_precision = 1 / self.loading_variances + n_cells * np.outer(information, factor_uncertainty)
        prior = prior_of(parameters, self.scale, self.term_variances, cell_precision, loading_precision)

        variance_per_cell = loadings**2 @ factor_uncertainty + loading_uncertainty.sum(axis=1)
        added_variance = n_cells * parameters.weight * variance_per_cell
        # The curvature is 1 / (lambda + noise).
        noise = np.maximum(1 / np.maximum(self.curvature, TINY) - parameters.dispersions, 0)
        return replace(prior, logit_mean=self.logit_mean, added_variance=added_variance, noise=noise)

    def flat_prior(self, parameters: Parameters) -> Prior:
        """Return a prior that leaves the factors, the loadings and the dispersions next to unshrunk."""
        cell_precision = np.full(parameters.n_comps, FLAT_PRECISION)
        loading_precision = FLAT_PRECISION / self.scale[:, None]
        prior = prior_of(parameters, self.scale, self.term_variances, cell_precision, loading_precision)
        precision = replace(parameters, matrix=prior.precision)  # which names its columns, without a copy
        precision.logits[:] = FLAT_PRECISION
        return prior

    def given_factors(self, rows: np.ndarray) -> Self:
        """Return the estimates of some rows, for a fit in which the factors are held fixed."""
        return replace(
            self,
            scale=self.scale[rows],
            abundance=self.abundance[rows],
            curvature=self.curvature[rows],
            loading_variances=self.loading_variances[rows],
            logit_mean=self.logit_mean[rows],
            known_factors=True,
        )

    def measured(self, totals: FeatureSums, n_cells: int) -> Self:
        """Return the estimates with the curvature that a pass over the cells has measured."""
        return replace(self, curvature=totals.curvature / n_cells)

    def rotated(self, inverse: np.ndarray) -> Self:
        """Return the estimates for the loadings B M, where `inverse` is M^-1.

        A row's diagonal precision P becomes M^-1 P M^-T, of which only the diagonal is kept.
        """
        precisions = (1 / self.loading_variances) @ inverse.T**2
        return replace(self, loading_variances=1 / precisions)

    def refitted(self, parameters: Parameters, totals: FeatureSums, n_cells: int) -> Self:
        """Return loadings' variances and dispersions' trends that raise the evidence, view by view."""
        loading_variances = self.loading_variances.copy()
        logit_mean = self.logit_mean.copy()
        for span in parameters.spans:
            rows = span.start + np.flatnonzero(parameters.weight[span])
            if len(rows):
                loading_variances[rows] = self._loading_variances(parameters, rows, n_cells)
                logit_mean[rows] += self._trend_step(parameters, rows, totals)
        return replace(self, loading_variances=loading_variances, logit_mean=logit_mean)

    def _loading_variances(self, parameters: Parameters, rows: np.ndarray, n_cells: int) -> np.ndarray:
        """Return the prior variances of one view's loadings, by MacKay's fixed point.

        In the symbols of `prior`, and in each row's unit, factor k gets the variance

            s_k = sum_j b_jk^2 / sum_j n I_j V_jk.

        That is the posterior means' sum of squares over their degrees of freedom. Both depend on s_k. What
        does not is the data's part b_jk / V_jk, so each step shrinks that anew, with no pass over the cells.
        """
        squared_units = self.scale[rows, None]
        variances = self.loading_variances[rows]
        information = (n_cells * parameters.weight * self.curvature)[rows, None]
        from_data = parameters.loadings[rows] * (information + 1 / variances)
        for _ in range(EVIDENCE_STEPS):
            uncertainty = 1 / (information + 1 / variances)
            squares = ((from_data * uncertainty) ** 2 / squared_units).sum(axis=0)
            freedom = (information * uncertainty).sum(axis=0) + 1e-12  # a view may have no information
            variances = squared_units * np.maximum(squares / freedom, MIN_LOADING_VARIANCE)
        return variances

    def _trend_step(self, parameters: Parameters, rows: np.ndarray, totals: FeatureSums) -> np.ndarray:
        """Return the change in one view's trend of the dispersions' logits, by one Newton step.

        The trend is a line in abundance, and each logit's deviation from it is integrated out. A logit with
        the Fisher information J and the prior precision P then has the weight J P / (J + P) and the score
        P (logit - trend). A ridge of 1 on the line's two coefficients keeps the step defined.
        """
        precision = 1 / LOGIT_SPREAD**2
        information = (totals.squared_curvature * parameters.dispersion_slopes**2 * parameters.weight)[
            rows
        ] / 2
        weights = information * precision / (information + precision)
        deviations = parameters.logits[rows] - self.logit_mean[rows]
        scores = np.where(information > 0, precision * deviations, 0)

        abundance = self.abundance[rows]
        predictors = np.column_stack([np.ones(len(rows)), abundance - abundance.mean()])
        hessian = (predictors.T * weights) @ predictors + np.eye(2)
        step = np.linalg.solve(hessian, predictors.T @ scores)
        return np.clip(predictors @ step, -MAX_TREND_STEP, MAX_TREND_STEP)
