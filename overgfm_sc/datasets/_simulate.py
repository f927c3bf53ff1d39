"""The generator of the paper's simulation study.

Cell i and feature j have the latent value

    y_ij = a_i + mu_j + b_j' h_i + e_ij,    e_ij ~ N(0, lambda_j),

with the offset a_i, intercept mu_j, loadings b_j, factors h_i and dispersion lambda_j. A Gaussian feature is
y_ij itself, a Poisson feature has the rate exp(y_ij), and a binomial feature has the log odds y_ij.

A seed's data depend on the order of the random draws, so that order must not change.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from ..core.blocks import Binomial, Gaussian, Poisson

#: The standard deviation of the loadings for each type of block, as in the paper's Scenario 1.
_DEFAULT_SIGNAL = {"gaussian": 0.05, "poisson": 0.2, "binomial": 0.1}
#: The standard deviation of the intercepts, which are normal about zero.
_INTERCEPT_SD = 0.4
#: Before they are made orthonormal, the factors k and l have this correlation to the power |k - l|.
_FACTOR_CORRELATION = 0.5
#: numpy's Poisson sampler returns int64 and refuses rates above about 9.2e18.
_MAX_RATE = 9e18


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data with the parameters that produced it. Features are in the order of the blocks.

    Attributes
    ----------
    blocks
        One block of dense values for each type, ready for :func:`overgfm_sc.fit`.
    factors
        Cells x components, centred, with ``factors.T @ factors / n_cells`` the identity.
    loadings
        Features x components, with orthogonal columns of decreasing length.
    intercepts
        One for each feature.
    dispersions
        Each feature's error variance, or its squared scale for t errors.
    """

    blocks: list[Gaussian | Poisson | Binomial]
    factors: np.ndarray
    loadings: np.ndarray
    intercepts: np.ndarray
    dispersions: np.ndarray


def simulate(
    n_cells: int = 500,
    n_features: int = 500,
    n_comps: int = 6,
    *,
    types: str | Sequence[str] = ("gaussian", "poisson", "binomial"),
    signal: ArrayLike | None = None,
    dispersion: ArrayLike = 0.5,
    trials: ArrayLike = 1,
    offset: ArrayLike | None = None,
    errors: Literal["normal", "t"] = "normal",
    random_state: int | None = 0,
    rng: np.random.Generator | int | None = None,
) -> Simulation:
    """Draw data from the overdispersed factor model, as in section 4 of the paper.

    The defaults are the paper's Scenario 1 at its middle overdispersion.

    Parameters
    ----------
    n_cells, n_features, n_comps
        The size of the data and the true number of factors.
    types
        Each block's type: ``"gaussian"``, ``"poisson"`` or ``"binomial"``. The features are split evenly,
        and the last block takes the remainder.
    signal
        The standard deviation of the loadings (the paper's rho): one number, or one for each block.
        By default 0.05 for Gaussian, 0.2 for Poisson and 0.1 for binomial features.
    dispersion
        The error variance (the paper's sigma squared): one number, or one for each feature.
    trials
        The number of binomial trials: one number, or one for each binomial feature.
    offset
        A known term for each cell, added to the linear predictor of every block.
    errors
        ``"t"`` draws each cell's errors from a multivariate t distribution with one degree of freedom
        (Appendix B.1). Counts can then be huge. Beyond a rate of 9e18 they are drawn from the normal
        approximation.
    random_state
        The seed.
    rng
        A generator or seed, used in place of `random_state`.

    Returns
    -------
    The data as ``.blocks``, and the true ``.factors``, ``.loadings``, ``.intercepts`` and ``.dispersions``.

    Raises
    ------
    InputError
        If a count overflows float64, as it does for many seeds with t errors.

    Examples
    --------
    >>> import overgfm_sc as og
    >>> [block.values.shape for block in og.datasets.simulate(300, 100).blocks]
    [(300, 33), (300, 33), (300, 34)]
    """
    types = [types] if isinstance(types, str) else list(types)
    _check_design(n_cells, n_features, n_comps, types, errors)
    block_size = n_features // len(types)
    last_block = len(types) - 1
    block_of_features = np.minimum(np.arange(n_features) // block_size, last_block)
    is_binomial = np.array(types)[block_of_features] == "binomial"

    if signal is None:
        signal = [_DEFAULT_SIGNAL[kind] for kind in types]
    block_signals = _as_vector(signal, len(types), name="signal", unit="block", minimum=0)
    dispersions = _as_vector(dispersion, n_features, name="dispersion", unit="feature", minimum=0)
    n_trials = _trials_of_features(trials, is_binomial)
    offsets = None if offset is None else _as_vector(offset, n_cells, name="offset", unit="cell")

    rng = np.random.default_rng(random_state if rng is None else rng)
    loadings, rotation = _draw_loadings(block_signals[block_of_features], n_comps, rng)
    factors = _draw_factors(n_cells, n_comps, rng) @ rotation
    intercepts = _INTERCEPT_SD * rng.standard_normal(n_features)
    # The other terms are added to the errors in place, to save memory.
    latent = _draw_errors(n_cells, dispersions, errors, rng)
    latent += factors @ loadings.T + intercepts
    if offsets is not None:
        latent += offsets[:, None]

    blocks = []
    for k, kind in enumerate(types):
        in_block = block_of_features == k
        blocks.append(_draw_block(kind, latent.compress(in_block, axis=1), n_trials[in_block], offsets, rng))
    return Simulation(
        blocks=blocks, factors=factors, loadings=loadings, intercepts=intercepts, dispersions=dispersions
    )


def _check_design(n_cells: int, n_features: int, n_comps: int, types: list[str], errors: str) -> None:
    """Raise an InputError if a type is unknown, or if no data can have these sizes."""
    if not types or any(kind not in _DEFAULT_SIGNAL for kind in types):
        raise InputError(f"`types` is {types}. Choose one or more of {list(_DEFAULT_SIGNAL)}.")
    if errors not in ("normal", "t"):
        raise InputError(f"`errors` is {errors!r}. Choose 'normal' or 't'.")
    sizes = {"n_cells": n_cells, "n_features": n_features, "n_comps": n_comps}
    for name, size in sizes.items():
        if not isinstance(size, int | np.integer) or size < 1:
            raise InputError(f"`{name}` is {size!r}. Pass a positive integer.")
    if n_features < len(types):
        raise InputError(f"{n_features} features cannot fill {len(types)} blocks. Raise `n_features`.")
    # Centring the factors costs one dimension.
    max_comps = min(n_cells - 1, n_features)
    if n_comps > max_comps:
        raise InputError(
            f"{n_cells} cells and {n_features} features hold at most {max_comps} factors. Lower `n_comps`."
        )


def _as_vector(value: ArrayLike, size: int, *, name: str, unit: str, minimum: float = -np.inf) -> np.ndarray:
    """Return `size` finite numbers of at least `minimum`, from an argument that gives one or all of them.

    For error messages, `name` is the argument's name and `unit` is what each number belongs to.
    """
    try:
        values = np.broadcast_to(np.asarray(value, dtype=np.float64), (size,)).copy()
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be one number, or one for each {unit} ({size}).") from error
    if not np.isfinite(values).all():
        raise InputError(f"`{name}` holds NaN or infinite values. Pass finite numbers.")
    if (values < minimum).any():
        raise InputError(f"`{name}` holds {values.min():g}. Pass values of at least {minimum:g}.")
    return values


def _trials_of_features(trials: ArrayLike, is_binomial: np.ndarray) -> np.ndarray:
    """Return each feature's number of trials. Features that are not binomial get 1, which is never used."""
    n_binomial = int(is_binomial.sum())
    n_trials = np.ones(len(is_binomial))
    n_trials[is_binomial] = _as_vector(trials, n_binomial, name="trials", unit="binomial feature", minimum=1)
    if (n_trials % 1 != 0).any():
        raise InputError("`trials` holds fractions. Pass whole numbers.")
    return n_trials


def _draw_loadings(
    signals: np.ndarray, n_comps: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return loadings that meet the paper's condition (A2), and a rotation for the factors.

    A normal matrix, whose rows have the standard deviations `signals`, is decomposed as U D V'. The loadings
    are U D, so their columns are orthogonal and of decreasing length. Each column's sign is then chosen to
    make its first non-zero entry positive. The rotation is V'.
    """
    unrotated = signals[:, None] * rng.standard_normal((len(signals), n_comps))
    left_vectors, singular_values, rotation = np.linalg.svd(unrotated, full_matrices=False)
    loadings = left_vectors * singular_values
    first_nonzero_rows = (loadings != 0).argmax(axis=0)
    first_nonzero = loadings[first_nonzero_rows, np.arange(n_comps)]
    loadings *= np.where(first_nonzero < 0, -1, 1)
    return loadings, rotation


def _draw_factors(n_cells: int, n_comps: int, rng: np.random.Generator) -> np.ndarray:
    """Return factors H that meet the paper's condition (A1): they are centred, and H' H / n_cells = I.

    They are correlated normal draws, centred and then made orthonormal by a QR decomposition.
    """
    components = np.arange(n_comps)
    lags = np.abs(np.subtract.outer(components, components))
    correlations = _FACTOR_CORRELATION**lags
    correlated = rng.standard_normal((n_cells, n_comps)) @ np.linalg.cholesky(correlations).T
    orthonormal, _ = np.linalg.qr(correlated - correlated.mean(axis=0))
    return np.sqrt(n_cells) * orthonormal


def _draw_errors(
    n_cells: int, dispersions: np.ndarray, distribution: str, rng: np.random.Generator
) -> np.ndarray:
    """Return the cells x features errors, which are normal, or t with one degree of freedom."""
    errors = rng.standard_normal((n_cells, len(dispersions))) * np.sqrt(dispersions)
    if distribution == "t":
        # One divisor for each cell makes the t multivariate: a cell is wild in all its features at once.
        errors /= np.sqrt(rng.chisquare(1, (n_cells, 1)))
    return errors


def _draw_block(
    kind: str, latent: np.ndarray, trials: np.ndarray, offset: np.ndarray | None, rng: np.random.Generator
) -> Gaussian | Poisson | Binomial:
    """Return a block of observed values, given its latent values. These already include the offset."""
    if kind == "gaussian":
        return Gaussian(latent, offset=offset)
    if kind == "poisson":
        return Poisson(_draw_counts(latent, rng), offset=offset)
    trials = trials.astype(np.int64)
    # This form of the logistic function cannot overflow.
    successes = rng.binomial(trials, 0.5 + 0.5 * np.tanh(latent / 2))
    return Binomial(successes.astype(np.float64), trials=trials, offset=offset)


def _draw_counts(log_rate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return Poisson counts as floats. Rates too large for numpy's sampler get N(rate, rate) instead."""
    with np.errstate(over="ignore", under="ignore"):
        rate = np.exp(log_rate)
    if np.isinf(rate).any():
        raise InputError(
            f"This draw has a Poisson rate of exp({log_rate.max():.0f}), which overflows float64. "
            "Use another seed, or lower `dispersion`, `signal` or `offset`."
        )
    is_huge = rate > _MAX_RATE
    counts = rng.poisson(np.where(is_huge, 0, rate)).astype(np.float64)
    counts[is_huge] = rng.normal(rate[is_huge], np.sqrt(rate[is_huge]))
    return counts
