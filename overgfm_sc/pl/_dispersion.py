"""`pl.dispersion`."""

import numpy as np
from matplotlib.axes import Axes

from .. import get
from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.stored.slots import StoredFit
from .._errors import InputError
from ._shared.canvas import BLUE, finish, panel
from ._shared.choose import require_features

_MOST_CELLS, _CELLS_AT_ONCE = 4096, 256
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
    stored = fit.expression_view(modality, view)
    require_features(stored)
    shown = stored.loadings.any(axis=1) & ((stored.weights > 0) | ~stored.weights.any())
    means = _fitted_means(fit, stored.columns[shown], stored.name, modality)
    dispersions = stored.dispersions[shown]

    ax = panel(ax)
    ax.scatter(means, dispersions, s=8, color=BLUE, alpha=0.5, linewidths=0, rasterized=True)
    ax.set_xscale(_scale(means))
    ax.set_yscale(_scale(dispersions))
    ax.set_xlabel(_MEAN_LABELS.get(stored.name, "Fitted mean"))
    ax.set_ylabel(f"Overdispersion λ ({stored.name})")
    return finish(ax, show)


def _scale(values: np.ndarray) -> str:
    return "log" if len(values) and 0 < 10 * values.min() < values.max() else "linear"


def _fitted_means(fit: StoredFit, features: np.ndarray, view: str, modality: str | None) -> np.ndarray:
    if (n_cells := fit.data.n_obs) == 0:
        raise InputError("This object has no cells to take means over. Plot it before subsetting.")
    cells = np.random.default_rng(0).choice(n_cells, min(n_cells, _MOST_CELLS), replace=False)
    total = np.zeros(len(features))
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        part = cells[start : start + _CELLS_AT_ONCE]
        values = get.denoised(
            fit.data, features, part, view=view, keep_effects=False, modality=modality, key=fit.key
        )
        total += values.to_numpy().sum(axis=0)
    return total / len(cells)
