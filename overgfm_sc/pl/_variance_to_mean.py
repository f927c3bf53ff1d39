"""The box plot of the counts' variance-to-mean ratios."""

from types import EllipsisType

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .. import metrics
from .._adapter.accessors import takes_accessors
from .._adapter.inputs.layers import Search
from .._adapter.inputs.masks import find_mask
from .._adapter.inputs.reading import read_input
from .._adapter.modalities import Data, Modality, listing, modalities_of
from .._errors import InputError
from ..core.execution.threads import thread_pool
from ._shared.canvas import BLUE, GREY, RED, finish, panel

#: The features are split at the deciles of their mean counts, with a box for each group.
_N_GROUPS = 10


@takes_accessors
def variance_to_mean(
    data: Data,
    *,
    layer: str | None = None,
    mask_var: str | ArrayLike | EllipsisType | None = ...,
    modality: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the variance-to-mean ratio in ten equal groups of features, from the lowest mean count up.

    Poisson counts of one rate lie on the line at 1. This is the paper's Figure S3, and needs no fit.
    Features that are all zero are left out.

    Parameters
    ----------
    data
        Raw counts.
    layer, mask_var
        As in :func:`overgfm_sc.tl.overgfm`.
    modality
        The MuData's modality; by default ``"rna"``, or the only one.
    ax
        The axes to draw into; by default those of a new figure.
    show
        Show the figure; by default as ``scanpy.settings.autoshow`` says.

    Returns
    -------
    The axes, or None if the figure is shown.
    """
    means, ratios = _means_and_ratios(_chosen_modality(data, modality), layer, mask_var)
    lowest_mean_first = np.argsort(means, kind="stable")
    groups = np.array_split(lowest_mean_first, min(_N_GROUPS, len(means)))
    labels = [_two_digits(np.median(means[group])) for group in groups]

    ax = panel(ax, (44, 25))
    ax.boxplot(
        [ratios[group] for group in groups],
        patch_artist=True,
        boxprops={"facecolor": GREY},
        medianprops={"color": "black"},
        flierprops={"marker": ".", "markerfacecolor": BLUE, "markeredgewidth": 0},
    )
    poisson_line = ax.axhline(1, color=RED, linestyle="--", label="Poisson")
    ax.legend(handles=[poisson_line], frameon=False, loc="upper left")
    ax.set_yscale("log")
    ax.set_xticks(range(1, len(groups) + 1), labels)
    ax.tick_params(axis="x", labelsize="small")
    ax.set_xlabel("Mean count (median of the group)")
    ax.set_ylabel("Variance / mean")
    return finish(ax, show)


def _chosen_modality(data: Data, name: str | None) -> Modality:
    """Return the modality of this name; by default the only one, or the one named "rna" in any case."""
    modalities = modalities_of(data)
    if name is not None:
        matches = [modality for modality in modalities if modality.name == name]
    elif len(modalities) == 1:
        matches = modalities
    else:
        matches = [modality for modality in modalities if str(modality.name).lower() == "rna"]
    if not matches:
        raise InputError(
            f"There is no modality {name or 'rna'!r}. Pass `modality`; "
            f"those here: {listing(modality.name for modality in modalities)}."
        )
    return matches[0]


def _means_and_ratios(
    modality: Modality, layer: str | None, mask_var: str | ArrayLike | EllipsisType | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean count and the variance-to-mean ratio of each chosen feature that is not all zero."""
    mask = find_mask(modality, mask_var).wanted
    with thread_pool(None) as pool:
        counts = read_input(modality, Search(layer), ["counts"], pool, mask)
    means = counts.scan.sums / modality.adata.n_obs
    ratios = np.asarray(metrics.variance_to_mean(counts.source.matrix))
    # The ratios are of the whole matrix, but the means only of the columns that the source reads.
    if counts.source.columns is not None:
        ratios = ratios[counts.source.columns]
    chosen = counts.positions(mask)
    if chosen is not None:
        means = means[chosen]
        ratios = ratios[chosen]
    has_counts = means > 0
    if not has_counts.any():
        raise InputError("All the chosen features are zero. Pass another `mask_var` or `layer`.")
    return means[has_counts], ratios[has_counts]


def _two_digits(number: float) -> str:
    """Return a number rounded to two significant digits, written as "120" rather than "1.2e+02"."""
    rounded = float(f"{number:.2g}")
    return f"{rounded:g}"
