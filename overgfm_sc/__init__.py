"""Overdispersed factor analysis of single-cell counts, in place of PCA."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING

from ._errors import FitError, InputError, OverGFMWarning

if TYPE_CHECKING:
    from . import datasets, get, metrics, pl, pp, tl
    from .core.blocks import Binomial, Counts, Gaussian, Poisson
    from .core.fit import fit
    from .core.model import Model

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
    "pp",
    "tl",
]
_IN_CORE = dict.fromkeys(("Binomial", "Counts", "Gaussian", "Poisson"), "blocks") | {
    "fit": "fit",
    "Model": "model",
}


def __getattr__(name: str) -> object:
    """Import each part on first use, so that `fit` does without scanpy and Ctrl-C finds the command ready."""
    if name in _IN_CORE:
        return getattr(import_module(f"{__name__}.core.{_IN_CORE[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
