"""Every method by name. An estimator returns an `Estimate`, and a rule the number of factors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import overgfm_sc as og

from . import peers, rank_rules
from .estimate import Blocks, Estimate, side_by_side
from .scenarios import MAX_COMPS


def _overgfm(blocks: Blocks, q: int, **options: Any) -> Estimate:
    model = og.fit(blocks, q, n_jobs=1, **options)
    return Estimate(model.factors, model.loadings, model.intercepts)


def _linear(blocks: Blocks, q: int) -> Estimate:
    """The linear factor model: principal components of the values as they are."""
    x = side_by_side(blocks)
    u, singular, vt = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    return Estimate(u[:, :q], vt[:q].T * singular[:q], x.mean(axis=0))


def _our_rule(blocks: Blocks, **options: Any) -> int:
    return og.fit(blocks, n_jobs=1, **options).factors.shape[1]


def _linear_rule(rule: Callable[[np.ndarray, int], int], blocks: Blocks) -> int:
    return rule(side_by_side(blocks), MAX_COMPS)


ESTIMATORS: dict[str, Callable[[Blocks, int], Estimate]] = {
    "default": _overgfm,
    "paper": partial(_overgfm, method="paper"),
    "GFM": partial(_overgfm, method="paper", overdispersion=False),
    "LFM": _linear,
    "FAMD": peers.famd,
    "PLN-PCA": peers.pln_pca,
    "GLM-PCA": peers.glm_pca,
    "GLM-PCA NB": partial(peers.glm_pca, counts="nb"),
}

RULES: dict[str, Callable[[Blocks], int]] = {
    "SVR, default": partial(_our_rule, n_comps="svr", q_max=MAX_COMPS),
    "SVR, paper": partial(_our_rule, n_comps="svr", q_max=MAX_COMPS, method="paper"),
    # Left at its own q_max, as a user would call it.
    "auto": partial(_our_rule, n_comps="auto"),
    "ER": partial(_linear_rule, rank_rules.eigenvalue_ratio),
    "GR": partial(_linear_rule, rank_rules.growth_ratio),
    "ACT": partial(_linear_rule, rank_rules.adjusted_correlation_threshold),
}
