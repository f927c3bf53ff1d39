"""The plot of each feature's overdispersion against its mean."""

import numpy as np
from matplotlib.axes import Axes

from .. import get
from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.stored.fit import StoredFit
from .._errors import InputError
from ._shared.canvas import BLUE, finish, panel

#: The means are taken over a sample of at most so many cells, which bounds the time on large data.
_MAX_CELLS = 4096
#: Expected values are dense, so they are computed for so many cells at a time.
_CELLS_AT_ONCE = 256
#: An axis is logarithmic if its largest value is more than so many times its smallest.
_LOG_SCALE_RATIO = 10
#: The x axis's label, for the views whose mean has a more exact name than "Fitted mean".
_MEAN_LABELS = {"counts": "Fitted mean count", "binary": "Fitted share of cells with a count"}


@takes_accessors
def dispersion(
    data: Data,
    *,
    view: str | None = None,
    modality: str | None = None,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot each feature's overdispersion, lambda, against its mean.

    Lambda is the variance that the factors leave unexplained, on the scale of the linear predictor. The
    mean is that of :func:`overgfm_sc.get.denoised` over up to 4,096 cells, so the counts are not read.
    Constant features are left out, and so are genes that the view only regressed on the factors.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm`.
    view
        By default ``"counts"`` if it was fitted, else the first view.
    modality
        By default the RNA, or else the one with the most views.
    key
        The fit's `key_added`.
    ax
        The axes to draw into; by default those of a new figure.
    show
        Show the figure; by default as ``scanpy.settings.autoshow`` says.

    Returns
    -------
    The axes, or None if the figure is shown.
    """
    fit = StoredFit(data, key)
    views = [fitted for _, fitted in fit.expression_views(modality, view)]
    name = views[0].name
    # A constant feature has no loadings.
    views = [fitted.take(fitted.loadings.any(axis=1)) for fitted in views]
    # A feature of weight zero was only regressed on the factors. If they all were, they are all shown.
    if any(fitted.weights.any() for fitted in views):
        views = [fitted.take(fitted.weights > 0) for fitted in views]
    means = _fitted_means(fit, np.concatenate([fitted.features for fitted in views]), name, modality)
    dispersions = np.concatenate([fitted.dispersions for fitted in views])

    ax = panel(ax)
    ax.scatter(means, dispersions, s=8, color=BLUE, alpha=0.5, linewidths=0, rasterized=True)
    ax.set_xscale(_axis_scale(means))
    ax.set_yscale(_axis_scale(dispersions))
    ax.set_xlabel(_MEAN_LABELS.get(name, "Fitted mean"))
    ax.set_ylabel(f"Overdispersion λ ({name})")
    return finish(ax, show)


def _axis_scale(values: np.ndarray) -> str:
    """Return "log" for values that are all positive and span a wide range, and otherwise "linear"."""
    if len(values) == 0:
        return "linear"
    smallest = values.min()
    if smallest > 0 and values.max() > _LOG_SCALE_RATIO * smallest:
        return "log"
    return "linear"


def _fitted_means(fit: StoredFit, features: np.ndarray, view: str, modality: str | None) -> np.ndarray:
    """Return each feature's expected value, averaged over a fixed random sample of the cells."""
    n_cells = fit.data.n_obs
    if n_cells == 0:
        raise InputError("This object has no cells to take means over. Plot it before subsetting.")
    cells = np.random.default_rng(0).choice(n_cells, min(n_cells, _MAX_CELLS), replace=False)
    sums = np.zeros(len(features))
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        chunk = cells[start : start + _CELLS_AT_ONCE]
        expected = get.denoised(
            fit.data, features, chunk, view=view, keep_effects=False, modality=modality, key=fit.key
        )
        sums += expected.to_numpy().sum(axis=0)
    return sums / len(cells)
