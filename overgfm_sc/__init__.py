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
#: The module that defines each of the public names that come from `core`.
_CORE_MODULES = {
    "Binomial": "blocks",
    "Counts": "blocks",
    "Gaussian": "blocks",
    "Poisson": "blocks",
    "fit": "fit",
    "Model": "model",
}


def __getattr__(name: str) -> object:
    """Import each public name on first use.

    `fit` then runs without importing scanpy, and the command line is ready to handle Ctrl-C before the slow
    imports begin.
    """
    if name in _CORE_MODULES:
        module = import_module(f"{__name__}.core.{_CORE_MODULES[name]}")
        return getattr(module, name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
