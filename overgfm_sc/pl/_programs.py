"""`pl.programs`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data, is_mudata, listing, modalities_of
from .._adapter.stored.programs import SUFFIX, activities_of
from .._adapter.stored.slots import fit_key
from .._errors import InputError
from ._shared.canvas import GREY, PLAIN, RED, finish, panels, shorten
from ._shared.choose import is_single, program_numbers

#: The colours end at this quantile, so that a few far cells do not bleach the rest; but at no less than
#: so many standard deviations, or a program that the cells lack would look active.
_TOP_QUANTILE, _LEAST_TOP = 0.998, 2.5


def _coordinates(data: Data, basis: str) -> np.ndarray:
    places: dict[str, tuple[Any, np.ndarray | None]] = {
        name: (values, None) for name, values in data.obsm.items()
    }
    for own in modalities_of(data) if is_mudata(data) else []:
        places |= {f"{own.name}:{name}": (values, own.rows()) for name, values in own.adata.obsm.items()}
    places = {
        name.replace("X_", "", 1): own
        for name, own in places.items()
        if np.ndim(own[0]) == 2 and not name.endswith(SUFFIX)
    }
    values, rows = places.get(str(basis).replace("X_", "", 1), (np.empty((0, 0)), None))
    if np.shape(values)[1] < 2:
        known = (name for name, (values, _) in places.items() if np.shape(values)[1] in (2, 3))
        raise InputError(
            f"obsm holds no coordinates {basis!r}. Compute them, as by sc.tl.umap, or pass others as "
            f"`basis`. This object has: {listing(known)}."
        )
    points = np.asarray(values, float)[:, :2]
    return points if rows is None else np.where(rows[:, None] >= 0, points[rows], np.nan)


@takes_accessors
def programs(
    data: Data,
    programs: int | str | Sequence[int | str] | None = None,
    *,
    basis: str = "umap",
    vmax: float | None = None,
    key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Colour an embedding by the programs' activities, in a panel for each.

    Cells up to the fitted cells' mean activity are grey. For scanpy's own plots, see
    :func:`overgfm_sc.get.programs`.

    Parameters
    ----------
    data
        An object that has been through :func:`overgfm_sc.tl.programs`, or a query projected onto one.
    programs
        Their names, or their numbers counted from 1. By default the first eight.
    basis
        The coordinates in obsm, with or without the prefix ``"X_"``: ``"umap"``, ``"tsne"``, ``"spatial"``.
        For a MuData also a modality's, as ``"rna:umap"``.
    vmax
        The activity at which the colours end, to put several plots on one scale.
    key
        The fit's `key_added`.
    ax
        The axes to draw into, one for each program; by default those of a new figure.
    show
        Show the figure; by default as ``scanpy.settings.autoshow`` says.

    Returns
    -------
    The axes, as a list unless `programs` is a single one; or None if the figure is shown.
    """

    table = activities_of(data, fit_key(key))
    numbers = program_numbers(programs, list(map(str, table.columns)), default=8, argument="programs")
    points = _coordinates(data, basis)
    colours = LinearSegmentedColormap.from_list("activity", ["#e0e0e0", GREY, RED, "#4d0000"])
    axes, size = panels(ax, len(numbers), (24, 20)), np.clip(20_000 / max(len(table), 1), 0.5, 30)
    for one, number in zip(axes, numbers, strict=True):
        values = table.iloc[:, number - 1].to_numpy(float)
        order = np.argsort(values)
        high = max(_LEAST_TOP, np.nanquantile(values, _TOP_QUANTILE)) if vmax is None else vmax
        x, y = points[order].T
        dots = one.scatter(x, y, size, values[order], cmap=colours, vmin=0, vmax=high, lw=0, rasterized=True)
        one.figure.colorbar(dots, ax=one, shrink=0.6, pad=0.01, label="Activity (s.d.)")
        one.set_title(shorten(table.columns[number - 1], 32), **PLAIN)
        one.set_axis_off()
    return finish(axes[0] if is_single(programs) else axes, show)
