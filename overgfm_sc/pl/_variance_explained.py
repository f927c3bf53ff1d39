"""`pl.variance_explained`."""

import numpy as np
from matplotlib.axes import Axes

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data, listing
from .._adapter.slot_values import explained_keys
from .._adapter.stored.slots import StoredFit
from .._errors import InputError
from ._shared.canvas import PLAIN, count_along_x, finish, panel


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
    recipes = fit.record.recipes if modality is None else [fit.recipe(modality)]
    pairs = [(recipe, name) for recipe in recipes for name in recipe.views if view in (None, name)]
    if not pairs:
        known = dict.fromkeys(name for recipe in recipes for name in recipe.views)
        raise InputError(f"The fit has no view {view!r} here. Choose among {listing(known)}.")

    ax, stored, lines, labels = panel(ax), fit.uns["variance_explained"], [], []
    for recipe, name in pairs:
        own, owner = stored[recipe.name] if recipe.name else stored, recipe.title
        new, earlier = explained_keys(fit.record.recipes, recipe, name)
        percent = 100 * np.asarray(own[new if new in own else earlier])
        lines += ax.plot(np.arange(1, len(percent) + 1), percent, "o-", markersize=4, clip_on=False)
        labels.append(f"{owner}{', ' if owner else ''}{name} ({percent.sum():.1f}%)")
    # Named afterwards, because a legend drops labels that start with "_".
    for text, label in zip(ax.legend(lines, ["-"] * len(lines), frameon=False).texts, labels, strict=True):
        text.set(text=label, **PLAIN)
    count_along_x(ax, "Factor")
    ax.set_xlim(0.3, len(percent) + 0.7)
    ax.set_ylim(bottom=0)
    ax.set_ylabel("Variance explained (%)")
    return finish(ax, show)
