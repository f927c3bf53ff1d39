"""Batch and covariate effects with their sampling variances."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Contrast(NamedTuple):
    """Levels that are compared with each other, or one numeric covariate."""

    #: Their terms in the design. A categorical covariate's first level has none.
    terms: np.ndarray
    #: Each level's share of the cells; empty for a number.
    shares: np.ndarray
    #: The term of the batch that they all lie in.
    within: int | None = None

    @property
    def is_batch(self) -> bool:
        return len(self.terms) == len(self.shares)


def without_terms(contrasts: Sequence[Contrast], is_unknown: np.ndarray) -> list[Contrast]:
    """Levels whose cells all lack a modality have no share in its means."""
    found = []
    for own in contrasts:
        shares = own.shares * np.append(np.ones(len(own.shares))[len(own.terms) :], ~is_unknown[own.terms])
        found.append(own._replace(shares=shares / shares.sum()) if shares.any() else own)
    return found


def share_out(effects: np.ndarray, contrasts: Sequence[Contrast]) -> None:
    """Hand the mean effect of nested batches to the batch that they lie in. Coarse contrasts come first."""
    for terms, shares, within in reversed(contrasts):
        if within is not None:
            effects[:, within] += (mean := effects[:, terms] @ shares)
            effects[:, terms] -= mean[:, None]


def centred_variances(error_variances: np.ndarray, contrasts: Sequence[Contrast]) -> np.ndarray:
    """A batch is compared with a mean that holds its own cells, which takes that share off its variance."""
    variances = error_variances.copy()
    for own in (own for own in contrasts if own.is_batch):
        variances[own.terms] *= np.maximum(1 - own.shares, 1e-12)
    return variances


def log_fold_changes(
    intercepts: np.ndarray,
    effects: np.ndarray,
    variances: np.ndarray,
    error_variances: np.ndarray,
    contrasts: Sequence[Contrast],
) -> tuple[np.ndarray, np.ndarray]:
    """From effects on the linear scale: logs of the ratios of means, and one cell's variance on that scale.

    `variances` are the features' on the linear scale. At the mean m a cell's relative variance is 1 / m + d,
    and the overall mean gives d. Half a count keeps the log of an empty level finite.
    """
    overall = intercepts.copy()
    for terms, shares, _ in (own for own in contrasts if len(own.shares) and own.within is None):
        overall += effects[:, terms] @ shares[len(shares) - len(terms) :]
    overall = np.maximum(overall, error_variances.min() / 2)[:, None]
    counting = np.minimum(variances[:, None] / overall, 1)
    excess = np.maximum(variances[:, None] / overall**2 - counting / overall, 1e-12)
    changes, per_cell, means = (
        effects / overall,
        np.tile(excess + counting / overall, effects.shape[1]),
        0 * effects,
    )
    for own in (own for own in contrasts if len(own.shares)):
        terms, shares, within = own
        skipped = len(shares) - len(terms)
        levels = np.pad(effects[:, terms], ((0, 0), (skipped, 0)))
        centre = overall if within is None else means[:, [within]]
        levels += centre - levels @ shares[:, None]
        means[:, terms] = levels[:, skipped:]
        one_cell = np.min(error_variances[terms] * shares[skipped:], where=shares[skipped:] > 0, initial=1)
        half_counts = one_cell / np.maximum(shares, 1e-9) / 2
        logs, inverse = np.log(levels := np.maximum(levels, 0) + half_counts), counting / levels
        if own.is_batch:
            changes[:, terms] = logs - logs @ shares[:, None]
            others = (inverse @ shares[:, None] - shares * inverse) / np.maximum(1 - shares, 1e-12)
            per_cell[:, terms] = excess + (1 - shares) * inverse + shares * np.maximum(others, 0)
        else:
            changes[:, terms], part = logs[:, 1:] - logs[:, :1], shares[1:] / (shares[1:] + shares[0])
            per_cell[:, terms] = excess + (1 - part) * inverse[:, 1:] + part * inverse[:, :1]
    return changes, per_cell
