"""The views that users name, and the `View` for each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .views import View

VIEWS = ("lognorm", "counts", "binary", "log1p", "continuous", "norm", "clr")


def needs_counts(views: Sequence[str] | None) -> bool:
    return views is None or any(view != "continuous" for view in views)


def needs_size_factors(views: Sequence[str]) -> bool:
    return any(view in ("lognorm", "norm", "counts", "binary") for view in views)


def pca_view_names(views: Sequence[str], assay: str) -> list[str]:
    """The Gaussian views in which distance is measured: the logs, and for counts the linear scale."""
    if not needs_counts(views):
        return ["continuous"]
    if "clr" in views and (assay == "protein" or "lognorm" not in views):
        return ["clr", "norm"]
    is_plain = "log1p" in views and (assay == "protein" or not needs_size_factors(views))
    return ["log1p" if is_plain else "lognorm", "norm"]


@dataclass(frozen=True, eq=False)
class Scales:
    """What a modality's views need to know beside its matrix."""

    n_features: int
    #: Per cell: the size factor, and the mean of log1p(count) for "clr".
    size: np.ndarray | None
    log_centre: np.ndarray | None = None
    #: Per feature: the cap on "norm".
    ceiling: np.ndarray | None = None


def build_view(name: str, source: int, scales: Scales, method: str = "variational") -> View:
    size = scales.size
    offset = None if size is None else np.log(size)
    if name == "lognorm":
        # Log-normalising leaves a drift with depth, which the default method gives a known slope.
        return View("gaussian", source, "log1p", None if method == "paper" else offset, size)
    if name == "norm":
        return View("gaussian", source, "capped", size=size, ceiling=scales.ceiling)
    if name == "counts":
        return View("poisson", source, offset=offset)
    if name == "binary":
        return View("binomial", source, "binary", offset, trials=np.ones(scales.n_features, np.float32))
    if name == "clr":
        return View("gaussian", source, "log1p", scales.log_centre)
    return View("gaussian", source, "log1p" if name == "log1p" else "identity")
