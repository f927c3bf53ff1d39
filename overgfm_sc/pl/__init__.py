"""Plots. As in scanpy, each draws into `ax` if it is given, and returns its axes unless it shows them."""

from ._batches import batches
from ._cluster_tree import cluster_tree
from ._convergence import convergence
from ._dispersion import dispersion
from ._enrichment import enrichment
from ._factors import factors
from ._loadings import loadings
from ._programs import programs
from ._spectrum import spectrum
from ._variance_explained import variance_explained
from ._variance_to_mean import variance_to_mean

__all__ = [
    "batches",
    "cluster_tree",
    "convergence",
    "dispersion",
    "enrichment",
    "factors",
    "loadings",
    "programs",
    "spectrum",
    "variance_explained",
    "variance_to_mean",
]
