"""The plots that help to choose the number of factors."""

import numpy as np
from matplotlib.axes import Axes

from .. import get
from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.stored.fit import StoredFit
from ._shared.canvas import GREY, RED, finish, integer_x_axis, panel

#: Axes up to this variance over the edge are not drawn. A modality of few features has none on further axes.
_MIN_VARIANCE_OVER_EDGE = 1e-4
#: Singular values up to this share of the largest are rounding error, left by fewer features than factors.
_MIN_RELATIVE_SINGULAR_VALUE = 1e-9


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
    if fit.model.variance_over_edge is not None and fit.model.singular_value_ratios is None:
        ax = panel(ax)
        _draw_variance_over_edge(ax, fit)
    else:
        singular_values = _relative_singular_values(fit)
        ax = panel(ax)
        _draw_singular_values(ax, singular_values)
    return finish(ax, show)


def _draw_variance_over_edge(ax: Axes, fit: StoredFit) -> None:
    """Draw a line for each modality, of each axis's variance over its noise edge."""
    ratios_by_modality = np.asarray(fit.model.variance_over_edge)
    for modality, all_ratios in zip(fit.model.modalities, ratios_by_modality, strict=True):
        ratios = all_ratios[all_ratios > _MIN_VARIANCE_OVER_EDGE]
        label = f"{modality.origin.title or modality.assay}: {np.sum(ratios > 1)} above the edge"
        ax.plot(np.arange(1, len(ratios) + 1), ratios, "o-", markersize=4, label=label)
    ax.axhline(1, color=GREY, linestyle="--", label="Noise edge")
    integer_x_axis(ax, "Axis")
    ax.set_yscale("log")
    ax.set_ylabel("Variance / noise edge")
    ax.legend(frameon=False)


def _draw_singular_values(ax: Axes, singular_values: np.ndarray) -> None:
    """Draw the singular values as bars, and the ratio of each to the next as a line on a second y axis."""
    n_comps = len(singular_values)
    numbers = np.arange(1, n_comps + 1)
    ax.bar(numbers, singular_values, color=GREY)
    integer_x_axis(ax, "Factor")
    ax.set_xlim(0.3, n_comps + 0.7)
    ax.set_ylabel("Singular value / largest")
    if n_comps < 2:
        return

    ratios = singular_values[:-1] / singular_values[1:]
    ratio_ax = ax.twinx()
    ratio_ax.plot(numbers[:-1], ratios, "o-", color=RED, markersize=4)
    ratio_ax.set_ylabel("Ratio to the next", color=RED)
    ratio_ax.tick_params(axis="y", colors=RED)
    ratio_ax.spines["top"].set_visible(ax.spines["top"].get_visible())
    ratio_ax.grid(False)
    ax.set_title(f"Largest ratio at factor {ratios.argmax() + 1}")


def _relative_singular_values(fit: StoredFit) -> np.ndarray:
    """Return the loadings' singular values over the largest: the trial fit's, if it stored their ratios."""
    if fit.model.singular_value_ratios is not None:
        # The ratios are d[k] / d[k + 1], so their running product is d[0] / d[k + 1].
        return 1 / np.cumprod([1.0, *fit.model.singular_value_ratios])
    # By the paper's condition (A2) the columns are orthogonal, so their lengths are the singular values.
    singular_values = np.linalg.norm(get.model(fit.data, key=fit.key).loadings, axis=0)
    largest = singular_values[0]
    is_resolved = singular_values > _MIN_RELATIVE_SINGULAR_VALUE * largest
    return singular_values[is_resolved] / largest
