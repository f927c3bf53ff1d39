"""The plot of each factor's share of the variance."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data, listing
from .._adapter.stored.fit import StoredFit
from .._errors import InputError
from ..core.fitted.model import FittedModality
from ._shared.canvas import PLAIN_TEXT, finish, integer_x_axis, panel


@takes_accessors
def variance_explained(
    data: Data,
    *,
    view: str | None = None,
    modality: str | None = None,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot each factor's share of the variance, with a line for each modality and view.

    The variance is that of the linear predictor plus noise, with each feature measured against its own
    noise. The legend gives each line's total. The shares date from the fit: subsetting leaves them as
    they are.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm`.
    view, modality
        Draw only this one; by default all.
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
    chosen_views = _chosen_views(fit, modality, view)

    ax = panel(ax)
    lines = []
    labels = []
    for fitted, view_name in chosen_views:
        percent = 100 * fitted.variance_explained[view_name]
        (line,) = ax.plot(np.arange(1, len(percent) + 1), percent, "o-", markersize=4, clip_on=False)
        lines.append(line)
        title = fitted.origin.title
        name = f"{title}, {view_name}" if title else view_name
        labels.append(f"{name} ({percent.sum():.1f}%)")
    _add_legend(ax, lines, labels)
    integer_x_axis(ax, "Factor")
    ax.set_xlim(0.3, len(percent) + 0.7)
    ax.set_ylim(bottom=0)
    ax.set_ylabel("Variance explained (%)")
    return finish(ax, show)


def _chosen_views(fit: StoredFit, modality: str | None, view: str | None) -> list[tuple[FittedModality, str]]:
    """Return the modality and the name of each view to draw. None chooses all modalities, or all views."""
    modalities = fit.model.modalities if modality is None else [fit.modality(modality)]
    all_views = [(fitted, name) for fitted in modalities for name in fitted.views]
    chosen = [(fitted, name) for fitted, name in all_views if view is None or name == view]
    if not chosen:
        distinct_names = dict.fromkeys(name for _, name in all_views)
        raise InputError(f"The fit has no view {view!r} here. Choose among {listing(distinct_names)}.")
    return chosen


def _add_legend(ax: Axes, lines: list[Line2D], labels: list[str]) -> None:
    """Add a legend whose labels are set afterwards, because matplotlib drops those that start with "_"."""
    placeholders = ["-"] * len(lines)
    legend = ax.legend(lines, placeholders, frameon=False)
    for text, label in zip(legend.texts, labels, strict=True):
        text.set(text=label, **PLAIN_TEXT)
