"""Read the depths that the user gives as `size_factors`, and put them in the order of the cells."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..modalities import Modality, as_array, cell_column, column, has_names, in_order, per_modality
from ..options import Each, SizeFactors
from .reading import Input


def size_factor_options(size_factors: Each[SizeFactors], modalities: list[Modality]) -> list[SizeFactors]:
    """Return the value of `size_factors` for each modality.

    An array that is given for one modality follows that modality's order of cells, so it gets their names.
    """
    options: list[Any] = per_modality(size_factors, modalities, "size_factors", ...)
    if not isinstance(size_factors, Mapping):
        return options
    for k, modality in enumerate(modalities):
        if has_names(options[k]):
            continue
        values = as_array(options[k], "`size_factors`", "Pass one number for each cell.")
        if values.ndim > 0 and values.size == modality.adata.n_obs:
            options[k] = pd.Series(values.ravel(), index=modality.adata.obs_names)
    return options


def _as_floats(values: Any, name: str) -> np.ndarray:
    """Return `values` as floats, without any axis of length one, and refuse what is not numeric."""
    try:
        if isinstance(values, pd.Series):
            values = values.astype(float)  # a nullable column's NA becomes NaN
        return np.atleast_1d(np.squeeze(np.asarray(values, dtype=float)))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not numeric. Pass a positive number for each cell.") from error


def _container_depths(modality: Modality, size_factors: SizeFactors, name: str) -> np.ndarray:
    """Return a column or an array as a number for each of the container's cells.

    It may be given for the modality's cells only, and then the other cells get zero.
    """
    adata = modality.adata
    container = modality.container
    if not isinstance(size_factors, str):
        values = in_order(size_factors, adata.obs_names, name)
        follows_modality = has_names(size_factors)
    elif size_factors in adata.obs.columns:
        values = column(adata.obs, size_factors)
        follows_modality = True
    else:
        values = cell_column(container, size_factors, "size_factors")
        follows_modality = False

    depths = _as_floats(values, name)
    fits_only_modality = depths.shape == (adata.n_obs,) and adata.n_obs != container.n_obs
    if follows_modality or fits_only_modality:
        depths = modality.spread(depths, 0)
    if depths.shape != (container.n_obs,):
        raise InputError(
            f"{name} has shape {depths.shape}. Pass one number for each of the {adata.n_obs:,} cells."
        )
    return depths


def given_depths(modality_input: Input, size_factors: SizeFactors) -> np.ndarray:
    """Return a column or an array as a depth for each of the input's cells.

    A cell with counts must have a positive depth. Any other cell that has none gets zero.
    """
    name = f"`size_factors`, obs[{size_factors!r}]," if isinstance(size_factors, str) else "`size_factors`"
    depths = _container_depths(modality_input.modality, size_factors, name)
    if modality_input.cells is not None:
        depths = depths[modality_input.cells]
    is_usable = np.isfinite(depths) & (depths > 0)
    has_counts = modality_input.scan.totals > 0
    n_unusable = int((has_counts & ~is_usable).sum())
    if n_unusable:
        raise InputError(
            f"{name} is zero, negative or missing for {n_unusable:,} cells. Pass a positive number for each."
        )
    return np.where(is_usable, depths, 0)
