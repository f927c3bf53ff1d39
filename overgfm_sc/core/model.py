"""`og.Model`: a fitted model in the paper's form. Users' pickles name this module, so it must not move."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .fitted.model import FittedModel
from .linear.axes import principal_axes, with_full_rank


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Model:
    """A fitted model that meets the paper's conditions (A1) and (A2).

    The linear predictor is ``offset[:, None] + factors @ loadings.T + intercepts``.

    Attributes
    ----------
    factors
        Cells x components, centred, with ``factors.T @ factors / n_cells`` the identity.
    loadings
        Features x components, in the order of the blocks. The columns are orthogonal, of decreasing
        length, and their first non-zero entries are positive. A constant feature has zeros.
    intercepts
        One for each feature.
    dispersions
        Each feature's error variance, lambda.
    elbo
        The objective at each iteration, up to a constant.
    converged
        False if the fit stopped at `max_iter`.
    singular_value_ratios
        With ``n_comps="svr"``, the ratios for 1 to ``q_max - 1`` factors; otherwise None.
    features
        From :func:`overgfm_sc.get.model` and for :class:`Counts`, each row's ``modality``, ``view`` and
        ``feature``; otherwise None.
    embedding
        For :class:`Counts`, what :func:`overgfm_sc.tl.overgfm` stores in ``obsm``; otherwise None. Use it,
        and not the whitened `factors`, to find neighbours.
    """

    factors: np.ndarray
    loadings: np.ndarray
    intercepts: np.ndarray
    dispersions: np.ndarray
    elbo: np.ndarray
    converged: bool
    singular_value_ratios: np.ndarray | None = None
    features: pd.DataFrame | None = None
    embedding: np.ndarray | None = None

    @classmethod
    def _of(cls, factors: np.ndarray, loadings: np.ndarray, intercepts: np.ndarray, **rest: Any) -> Self:
        """Build it from factors and loadings in any basis."""
        basis = principal_axes(factors, loadings)[0]
        loadings, intercepts = basis.features(loadings.astype(float), intercepts)
        return cls(factors=basis.factors(factors), loadings=loadings, intercepts=intercepts, **rest)

    def __repr__(self) -> str:
        n_cells, n_comps = self.factors.shape
        n_features = len(self.loadings)
        return f"Model({n_cells} cells, {n_features} features, {n_comps} factors, converged={self.converged})"


def paper_form(fitted: FittedModel, factors: np.ndarray, names: list[pd.DataFrame]) -> Model:
    """Stack all of a fit's views over these cells. `names` has a table of the rows of each view."""
    views = [view for modality in fitted.modalities for view in modality.views.values()]
    return Model._of(
        with_full_rank(factors),
        np.vstack([view.loadings for view in views]),
        np.concatenate([view.intercepts for view in views]),
        dispersions=np.concatenate([view.dispersions for view in views]),
        elbo=fitted.objective,
        converged=fitted.converged,
        singular_value_ratios=fitted.singular_value_ratios,
        features=pd.concat(names, ignore_index=True),
    )
