"""Read a stored fit as tables and arrays. Nothing here changes the object."""

from ._batches import batches
from ._clusters import clusters
from ._coefficients import coefficients
from ._denoised import denoised
from ._model import model
from ._programs import programs
from ._top_features import gene_sets, top_features
from ._uncertainty import uncertainty

__all__ = [
    "batches",
    "clusters",
    "coefficients",
    "denoised",
    "gene_sets",
    "model",
    "programs",
    "top_features",
    "uncertainty",
]
