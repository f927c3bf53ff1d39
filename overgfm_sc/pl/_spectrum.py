"""`pl.spectrum`."""

import numpy as np
from matplotlib.axes import Axes

from .. import get
from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.stored.slots import StoredFit
from ._shared.canvas import GREY, RED, count_along_x, finish, panel
from ._shared.choose import require_features


@takes_accessors
def spectrum(
    data: Data, *, key: str | None = None, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Plot each axis's variance over its noise edge, the most that noise alone would give it.

    Axes below 1 get next to no scale in the embedding. ``n_comps="auto"`` counts those above, and the plot
    then shows all the axes of its trial. Each modality has a line.

    After ``n_comps="svr"``, the bars are the singular values of the trial fit's loadings, and the line is the
    ratio of each to the next. A fit by ``method="paper"`` or by an earlier release gets that plot too.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm`.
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
    if "variance_over_edge" in fit.uns and "singular_value_ratios" not in fit.uns:
        return finish(_against_noise(fit, panel(ax)), show)
    singular = _relative_singular_values(fit)
    numbers, ratios = np.arange(1, len(singular) + 1), singular[:-1] / singular[1:]
    ax = panel(ax)
    ax.bar(numbers, singular, color=GREY)
    count_along_x(ax, "Factor")
    ax.set_xlim(0.3, len(singular) + 0.7)
    ax.set_ylabel("Singular value / largest")
    if len(ratios):
        right = ax.twinx()
        right.plot(numbers[:-1], ratios, "o-", color=RED, markersize=4)
        right.set_ylabel("Ratio to the next", color=RED)
        right.tick_params(axis="y", colors=RED)
        right.spines["top"].set_visible(ax.spines["top"].get_visible())
        right.grid(False)
        ax.set_title(f"Largest ratio at factor {ratios.argmax() + 1}")
    return finish(ax, show)


def _against_noise(fit: StoredFit, ax: Axes) -> Axes:
    for recipe, ratios in zip(fit.record.recipes, np.asarray(fit.uns["variance_over_edge"]), strict=True):
        ratios = ratios[ratios > 1e-4]  # a modality of few features has no variance on further axes
        label = f"{recipe.title or recipe.assay}: {np.sum(ratios > 1)} above the edge"
        ax.plot(np.arange(1, len(ratios) + 1), ratios, "o-", markersize=4, label=label)
    ax.axhline(1, color=GREY, linestyle="--", label="Noise edge")
    count_along_x(ax, "Axis")
    ax.set_yscale("log")
    ax.set_ylabel("Variance / noise edge")
    ax.legend(frameon=False)
    return ax


def _relative_singular_values(fit: StoredFit) -> np.ndarray:
    if "singular_value_ratios" in fit.uns:
        return 1 / np.cumprod([1.0, *fit.uns["singular_value_ratios"]])
    require_features(*fit.views())
    # By (A2) the columns are orthogonal, so their lengths are the singular values.
    singular = np.linalg.norm(get.model(fit.data, key=fit.key).loadings, axis=0)
    # Fewer features than factors leave values that are only rounding error.
    singular = singular[singular > 1e-9 * singular[0]]
    return singular / singular[:1]
