"""The distance between cells that a model implies."""

import numpy as np
from scipy.special import expit

from ..likelihood.parameters import MIN_DISPERSION
from ..likelihood.poisson import MAX_LOG_RATE
from ..linear import axes
from .model import FittedModel, FittedView


def against_noise(view: FittedView) -> tuple[np.ndarray, np.ndarray]:
    """Return the fitted features' loadings times the roots of their weighted precisions, and their weights.

    On that scale a feature's noise has its weight for a variance. A count's precision is taken at its
    typical mean m, where its log has the variance 1 / m + lambda.
    """
    if view.family == "poisson":
        inverse_mean = np.exp(np.minimum(-view.intercepts - view.dispersions / 2, MAX_LOG_RATE))
        precision = 1 / (inverse_mean + view.dispersions)
    elif view.family == "binomial":
        precision = expit(view.intercepts) * expit(-view.intercepts)
    else:
        precision = 1 / np.maximum(view.dispersions, MIN_DISPERSION)
    is_fitted = (view.weights > 0) & view.loadings.any(axis=1)
    scale = np.sqrt(precision * view.weights)
    return view.loadings[is_fitted] * scale[is_fitted, None], view.weights[is_fitted]


def distance_map(model: FittedModel) -> np.ndarray:
    """Return the matrix that makes factors fit for finding neighbours.

    The default embedding is so already. A whitened one gives noise the weight of signal.
    """
    if not model.is_whitened:
        return np.eye(model.n_comps, dtype=np.float32)
    loadings = [against_noise(modality.lead_view)[0] for modality in model.modalities]
    return axes.distance_map(np.vstack(loadings))
