"""Each cell's depth."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..modalities import Modality, as_array, cell_column, column, has_names, in_order, per_modality
from ..options import Each, SizeFactors
from .reading import Input


def size_factor_options(size_factors: Each[SizeFactors], modalities: list[Modality]) -> list[SizeFactors]:
    """One for each modality. An array given for one modality follows that modality's order of cells."""
    options: list[Any] = per_modality(size_factors, modalities, "size_factors", ...)
    for k, (values, modality) in enumerate(zip(options, modalities, strict=True)):
        if not isinstance(size_factors, Mapping) or has_names(values):
            continue
        values = as_array(values, "`size_factors`", "Pass one number for each cell.")
        if values.ndim and values.size == modality.adata.n_obs:
            options[k] = pd.Series(values.ravel(), modality.adata.obs_names)
    return options


def given_depths(found: Input, size_factors: SizeFactors) -> np.ndarray:
    """A column or an array as a depth for each of the input's cells; zero where there are no counts."""
    modality = found.modality
    adata, container = modality.adata, modality.container
    name = f"`size_factors`, obs[{size_factors!r}]," if isinstance(size_factors, str) else "`size_factors`"
    if not isinstance(size_factors, str):
        values, own = in_order(size_factors, adata.obs_names, name), has_names(size_factors)
    elif own := size_factors in adata.obs.columns:
        values = column(adata.obs, size_factors)
    else:
        values = cell_column(container, size_factors, "size_factors")
    try:
        if isinstance(values, pd.Series):
            values = values.astype(float)  # a nullable column's NA becomes NaN
        depths = np.atleast_1d(np.squeeze(np.asarray(values, dtype=float)))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not numeric. Pass a positive number for each cell.") from error
    if own or depths.shape == (adata.n_obs,) != (container.n_obs,):
        depths = modality.spread(depths, 0)
    if depths.shape != (container.n_obs,):
        raise InputError(
            f"{name} has shape {depths.shape}. Pass one number for each of the {adata.n_obs:,} cells."
        )
    depths = depths if found.cells is None else depths[found.cells]
    usable = np.isfinite(depths) & (depths > 0)
    if n_bad := int((~usable & (found.scan.totals > 0)).sum()):
        raise InputError(
            f"{name} is zero, negative or missing for {n_bad:,} cells. Pass a positive number for each."
        )
    return np.where(usable, depths, 0)
