"""Overdispersed factor analysis of single-cell counts, in place of PCA."""

from importlib.metadata import version

from . import datasets, get, metrics, pl, tl
from ._errors import FitError, InputError, OverGFMWarning
from .core.blocks import Binomial, Gaussian, Poisson
from .core.fit import fit
from .core.model import Model

__version__ = version("overgfm-sc")
__all__ = [
    "Binomial",
    "FitError",
    "Gaussian",
    "InputError",
    "Model",
    "OverGFMWarning",
    "Poisson",
    "datasets",
    "fit",
    "get",
    "metrics",
    "pl",
    "tl",
]
