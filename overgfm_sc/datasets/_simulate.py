"""The generator of the paper's simulation study."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from ..core.blocks import Binomial, Gaussian, Poisson

_DEFAULT_SIGNAL = {"gaussian": 0.05, "poisson": 0.2, "binomial": 0.1}
# numpy's Poisson sampler returns int64 and refuses rates above about 9.2e18.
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
    block_of = np.minimum(np.arange(n_features) // (n_features // len(types)), len(types) - 1)
    is_binomial = np.array(types)[block_of] == "binomial"

    if signal is None:
        signal = [_DEFAULT_SIGNAL[kind] for kind in types]
    signals = _one_each(signal, len(types), "signal", "block", least=0)
    dispersions = _one_each(dispersion, n_features, "dispersion", "feature", least=0)
    n_trials = np.ones(n_features)
    n_trials[is_binomial] = _one_each(trials, int(is_binomial.sum()), "trials", "binomial feature", least=1)
    if (n_trials % 1).any():
        raise InputError("`trials` holds fractions. Pass whole numbers.")
    offsets = None if offset is None else _one_each(offset, n_cells, "offset", "cell")

    rng = np.random.default_rng(random_state if rng is None else rng)
    factors, loadings = _draw_structure(n_cells, signals[block_of], n_comps, rng)
    intercepts = 0.4 * rng.standard_normal(n_features)
    latent = rng.standard_normal((n_cells, n_features)) * np.sqrt(dispersions)
    if errors == "t":
        # One divisor for each cell makes the t multivariate: a cell is wild in all its features at once.
        latent /= np.sqrt(rng.chisquare(1, (n_cells, 1)))
    latent += factors @ loadings.T + intercepts
    if offsets is not None:
        latent += offsets[:, None]

    blocks = [
        _draw_block(kind, latent.compress(block_of == i, axis=1), n_trials[block_of == i], offsets, rng)
        for i, kind in enumerate(types)
    ]
    return Simulation(blocks, factors, loadings, intercepts, dispersions)


def _check_design(n_cells: int, n_features: int, n_comps: int, types: list[str], errors: str) -> None:
    if not types or any(kind not in _DEFAULT_SIGNAL for kind in types):
        raise InputError(f"`types` is {types}. Choose one or more of {list(_DEFAULT_SIGNAL)}.")
    if errors not in ("normal", "t"):
        raise InputError(f"`errors` is {errors!r}. Choose 'normal' or 't'.")
    for name, value in {"n_cells": n_cells, "n_features": n_features, "n_comps": n_comps}.items():
        if not isinstance(value, int | np.integer) or value < 1:
            raise InputError(f"`{name}` is {value!r}. Pass a positive integer.")
    if n_features < len(types):
        raise InputError(f"{n_features} features cannot fill {len(types)} blocks. Raise `n_features`.")
    if n_comps > (most := min(n_cells - 1, n_features)):
        raise InputError(
            f"{n_cells} cells and {n_features} features hold at most {most} factors. Lower `n_comps`."
        )


def _one_each(value: ArrayLike, size: int, name: str, unit: str, least: float = -np.inf) -> np.ndarray:
    try:
        values = np.broadcast_to(np.asarray(value, dtype=np.float64), (size,)).copy()
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be one number, or one for each {unit} ({size}).") from error
    if not np.isfinite(values).all():
        raise InputError(f"`{name}` holds NaN or infinite values. Pass finite numbers.")
    if (values < least).any():
        raise InputError(f"`{name}` holds {values.min():g}. Pass values of at least {least:g}.")
    return values


def _draw_structure(
    n_cells: int, signal: np.ndarray, n_comps: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Factors and loadings that meet the paper's conditions (A1) and (A2)."""
    u, lengths, vt = np.linalg.svd(
        signal[:, None] * rng.standard_normal((len(signal), n_comps)), full_matrices=False
    )
    loadings = u * lengths
    loadings *= np.where(loadings[(loadings != 0).argmax(axis=0), np.arange(n_comps)] < 0, -1, 1)

    lags = np.abs(np.subtract.outer(np.arange(n_comps), np.arange(n_comps)))
    correlated = rng.standard_normal((n_cells, n_comps)) @ np.linalg.cholesky(0.5**lags).T
    orthonormal, _ = np.linalg.qr(correlated - correlated.mean(axis=0))
    return np.sqrt(n_cells) * orthonormal @ vt, loadings


def _draw_block(
    kind: str, latent: np.ndarray, trials: np.ndarray, offset: np.ndarray | None, rng: np.random.Generator
) -> Gaussian | Poisson | Binomial:
    if kind == "gaussian":
        return Gaussian(latent, offset=offset)
    if kind == "poisson":
        return Poisson(_draw_counts(latent, rng), offset=offset)
    trials = trials.astype(np.int64)
    # This form of the logistic function cannot overflow.
    successes = rng.binomial(trials, 0.5 + 0.5 * np.tanh(latent / 2))
    return Binomial(successes.astype(np.float64), trials=trials, offset=offset)


def _draw_counts(log_rate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    with np.errstate(over="ignore", under="ignore"):
        rate = np.exp(log_rate)
    if np.isinf(rate).any():
        raise InputError(
            f"This draw has a Poisson rate of exp({log_rate.max():.0f}), which overflows float64. "
            "Use another seed, or lower `dispersion`, `signal` or `offset`."
        )
    huge = rate > _MAX_RATE
    counts = rng.poisson(np.where(huge, 0, rate)).astype(np.float64)
    counts[huge] = rng.normal(rate[huge], np.sqrt(rate[huge]))
    return counts
