"""The table of batch and covariate effects."""

import numpy as np
import pandas as pd

from .._adapter import logging
from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.stored.fit import StoredFit
from .._errors import InputError
from ..core.fitted.columns import terms_of
from ..core.fitted.effects import effects_in, stored_priors, whole_effects


@takes_accessors
def coefficients(
    data: Data,
    *,
    shrink: bool = True,
    standard_errors: bool = False,
    view: str | None = None,
    modality: str | None = None,
    gene_symbols: str | None = None,
    key: str | None = None,
) -> pd.DataFrame:
    """Each fitted feature's batch and covariate effects on the view's linear predictor.

    A numeric covariate's is per unit of its column. A categorical covariate's are against its first
    level. A batch's is against the average cell, and is the mean over its cell types.

    Effects are shrunk by a prior that all the fit's features set, so that one with a handful of counts
    does not rank high.
    The errors take cells as independent. **Cells are not replicates**: an effect that is clear
    in these samples may be absent from the next donor. To test a condition, sum the raw counts by sample.

    With several batch columns, a cell's effect is the sum of those of its levels. Where one column is nested
    in another, a study gets the mean effect over its cells, and each sample its departure from that
    mean. Where columns are only partly crossed, what the data cannot assign to either is split between them,
    so read their sum.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm` with `batch_key` or `covariates`.
    shrink
        False gives the plain estimates.
    standard_errors
        Return the effects' standard errors in their place; with `shrink`, posterior standard deviations.
        Those of two batches' difference add up, if there are only the two.
    view
        By default ``"counts"``, whose effects are natural-log fold changes, else the first view.
    modality
        By default the RNA, or else the one with the most views.
    gene_symbols
        A column of var that holds the names to show, as in scanpy.
    key
        The fit's `key_added`.

    Returns
    -------
    Features x terms, named ``column`` or ``column[level]``. NaN for a level that lacks the modality.

    Notes
    -----
    The effects on counts are ratios of means, and their prior follows Stephens (2017). A batch's effect is
    adjusted for its mix of cell types, which makes a very large one less exact than its error says. For such
    effects, fit the column as a covariate.
    """
    fit = StoredFit(data, key, gene_symbols)
    model = fit.model
    if not model.columns:
        raise InputError("This fit has no coefficients. Fit with `batch_key` or `covariates`.")
    views = fit.expression_views(modality, view)
    if any(fitted_modality.error_variances is None for fitted_modality, _ in views):
        if standard_errors:
            raise InputError(
                "An earlier release made this fit, and stored no errors. Run og.tl.overgfm again."
            )
        if shrink:
            logging.warning(
                "An earlier release made this fit, so its effects are not shrunk. Run og.tl.overgfm again."
            )
        values = np.vstack([whole_effects(model, fitted) for _, fitted in views])
    else:
        is_cut = any(fitted_modality.is_cut for fitted_modality, _ in views)
        if shrink and is_cut and stored_priors(views) is None:
            logging.warning(
                "Features were dropped after the fit, so the effects are shrunk by a prior that only the "
                "rest set. Pass shrink=False, or subset the table of the whole object."
            )
        effects = effects_in(model, views, shrink=bool(shrink))
        values = np.sqrt(effects.variances) if standard_errors else effects.values

    values = values / [column.scale for column in model.columns for _ in column.terms]
    names = [fit.names(*pair) for pair in views]
    table = pd.DataFrame(values, index=names[0].append(names[1:]), columns=pd.Index(terms_of(model.columns)))
    return table.iloc[np.argsort(np.concatenate([fitted.features for _, fitted in views]))]
