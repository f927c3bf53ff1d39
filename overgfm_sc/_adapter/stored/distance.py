"""The distance between cells that a stored fit implies."""

import numpy as np

from ...core.downstream import programs
from ...core.linear import axes
from .slots import StoredFit, StoredView


def against_noise(view: StoredView) -> programs.Features:
    return programs.against_noise(view.name, view.loadings, view.intercepts, view.dispersions, view.weights)


def distance_map(fit: StoredFit) -> np.ndarray:
    """Factors times this are fit for finding neighbours. Whitened ones give noise the weight of signal."""
    if not fit.uns["params"]["whiten"]:
        return np.eye(len(fit.record.cell_precision), dtype=np.float32)
    views = [against_noise(fit.lead_view(recipe)) for recipe in fit.record.recipes]
    return axes.distance_map(np.vstack([view.loadings for view in views]))
