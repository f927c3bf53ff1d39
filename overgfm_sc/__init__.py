"""Overdispersed factor analysis of single-cell counts, in place of PCA."""

from importlib import import_module
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING

from ._errors import FitError, InputError, OverGFMWarning
from .core.blocks import Binomial, Counts, Gaussian, Poisson
from .core.fit import fit
from .core.model import Model

if TYPE_CHECKING:
    from . import datasets, get, metrics, pl, tl

__version__ = version("overgfm-sc")
__all__ = [
    "Binomial",
    "Counts",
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


def __getattr__(name: str) -> ModuleType:
    """Import a subpackage on first use, so that `fit` and Dask's workers do without scanpy."""
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
