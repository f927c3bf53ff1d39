"""Each cell's depth."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .modalities import Modality, cell_column, column


def given_depths(modality: Modality, size_factors: Any, totals: np.ndarray) -> np.ndarray:
    """A column or an array as a depth for each of the container's cells; zero where there are no counts."""
    adata, container = modality.adata, modality.container
    name = f"`size_factors`, obs[{size_factors!r}]," if isinstance(size_factors, str) else "`size_factors`"
    own = isinstance(size_factors, str) and size_factors in adata.obs.columns
    if isinstance(size_factors, str):
        values = (
            column(adata.obs, size_factors) if own else cell_column(container, size_factors, "size_factors")
        )
    elif (
        isinstance(size_factors, pd.Series)
        and size_factors.index.is_unique
        and adata.obs_names.isin(size_factors.index).all()
    ):
        values, own = size_factors.loc[adata.obs_names], True
    else:
        values = size_factors
    try:
        depths = np.atleast_1d(np.squeeze(np.asarray(values, dtype=float)))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not numeric. Pass a positive number for each cell.") from error
    if own or depths.shape == (adata.n_obs,) != (container.n_obs,):
        depths = modality.spread(depths, 0)
    if depths.shape != (container.n_obs,):
        raise InputError(
            f"{name} has shape {depths.shape}. Pass one number for each of the {adata.n_obs:,} cells."
        )
    usable = np.isfinite(depths) & (depths > 0)
    if n_bad := int((~usable & (totals > 0)).sum()):
        raise InputError(
            f"{name} is zero, negative or missing for {n_bad:,} cells. Pass a positive number for each."
        )
    return np.where(usable, depths, 0)


def median_depth(depths: np.ndarray) -> float:
    return float(np.median(depths[depths > 0])) if depths.any() else 1.0


def relative(depths: np.ndarray, median: float) -> np.ndarray:
    """Size factors. An empty cell is given the least depth of any other, so that its log is finite."""
    least = depths[depths > 0].min() if depths.any() else median
    return np.maximum(depths, least) / median
