"""The views that users name, and the `View` for each."""

from collections.abc import Sequence

import numpy as np

from .views import Family, View

VIEWS = ("lognorm", "counts", "binary", "log1p", "continuous", "norm", "clr")
#: The views that divide by the size factor, or take its log for an offset.
_WITH_SIZE_FACTORS = ("lognorm", "norm", "counts", "binary")


def needs_counts(views: Sequence[str] | None) -> bool:
    return views is None or any(view != "continuous" for view in views)


def needs_size_factors(views: Sequence[str]) -> bool:
    return any(view in _WITH_SIZE_FACTORS for view in views)


def pca_view_names(views: Sequence[str], assay: str) -> list[str]:
    """Name the Gaussian views in which distance is measured: the logs, and for counts the linear scale."""
    if not needs_counts(views):
        return ["continuous"]
    if "clr" in views and (assay == "protein" or "lognorm" not in views):
        return ["clr", "norm"]
    if "log1p" in views and (assay == "protein" or not needs_size_factors(views)):
        return ["log1p", "norm"]
    return ["lognorm", "norm"]


def named_view(
    name: str,
    source: int,
    *,
    n_features: int,
    size: np.ndarray | None,
    log_centre: np.ndarray | None,
    ceiling: np.ndarray | None,
    method: str,
) -> View:
    """Define the view of this name.

    `size` holds each cell's size factor, `log_centre` its mean of log1p(count), and `ceiling` each feature's
    cap on count / size factor.
    """
    log_size = None if size is None else np.log(size)
    match name:
        case "lognorm":
            # Log-normalising leaves a drift with depth, which the default method gives a known slope.
            offset = None if method == "paper" else log_size
            return View("gaussian", source, "log1p", offset=offset, size=size, name=name)
        case "norm":
            return View("gaussian", source, "capped", size=size, ceiling=ceiling, name=name)
        case "counts":
            return View("poisson", source, offset=log_size, name=name)
        case "binary":
            trials = np.ones(n_features, np.float32)
            return View("binomial", source, "binary", offset=log_size, trials=trials, name=name)
        case "clr":
            return View("gaussian", source, "log1p", offset=log_centre, name=name)
        case "log1p":
            return View("gaussian", source, "log1p", name=name)
        case "continuous":
            return View("gaussian", source, name=name)
    raise ValueError(f"The view {name!r} has no definition.")


def family_of(name: str) -> Family:
    return named_view(name, 0, n_features=0, size=None, log_centre=None, ceiling=None, method="paper").family
