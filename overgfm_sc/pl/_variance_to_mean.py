"""`pl.variance_to_mean`."""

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

_GROUPS = 10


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
    chosen = _modality(data, modality)
    wanted = find_mask(chosen, mask_var).wanted
    with thread_pool(None) as pool:
        counts = read_input(chosen, Search(layer), ["counts"], pool, wanted)
    means = counts.scan.sums / chosen.adata.n_obs
    ratios = np.asarray(metrics.variance_to_mean(counts.source.matrix))
    ratios = ratios if counts.source.columns is None else ratios[counts.source.columns]
    columns = counts.positions(wanted)
    used = np.arange(len(means)) if columns is None else columns
    used = used[means[used] > 0]
    if not len(used):
        raise InputError("All the chosen features are zero. Pass another `mask_var` or `layer`.")
    groups = np.array_split(used[np.argsort(means[used], kind="stable")], min(_GROUPS, len(used)))

    ax = panel(ax, (44, 25))
    ax.boxplot(
        [ratios[group] for group in groups],
        patch_artist=True,
        boxprops={"facecolor": GREY},
        medianprops={"color": "black"},
        flierprops={"marker": ".", "markerfacecolor": BLUE, "markeredgewidth": 0},
    )
    ax.legend(handles=[ax.axhline(1, color=RED, linestyle="--", label="Poisson")], frameon=False, loc=2)
    ax.set_yscale("log")
    ax.set_xticks(range(1, len(groups) + 1), [f"{float(f'{np.median(means[g]):.2g}'):g}" for g in groups])
    ax.tick_params(axis="x", labelsize="small")
    ax.set_xlabel("Mean count (median of the group)")
    ax.set_ylabel("Variance / mean")
    return finish(ax, show)


def _modality(data: Data, name: str | None) -> Modality:
    modalities = modalities_of(data)
    for modality in modalities:
        is_default = len(modalities) == 1 or str(modality.name).lower() == "rna"
        if is_default if name is None else modality.name == name:
            return modality
    raise InputError(
        f"There is no modality {name or 'rna'!r}. Pass `modality`; "
        f"those here: {listing(modality.name for modality in modalities)}."
    )
