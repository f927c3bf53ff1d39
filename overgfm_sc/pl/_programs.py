"""The plot of the programs' activities on an embedding."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data, is_mudata, listing, modalities_of
from .._adapter.stored.keys import PROGRAMS_SUFFIX, fit_key
from .._adapter.stored.programs import activities_of
from .._errors import InputError
from ._shared.canvas import GREY, PLAIN_TEXT, RED, finish, panels, shorten
from ._shared.choose import is_single, program_numbers

#: So many panels are drawn by default. They fill two rows.
_N_DEFAULT_PANELS = 8
#: The colours end at this quantile of the activities, so that a few far cells do not bleach the rest.
_VMAX_QUANTILE = 0.998
#: They end at no less than so many standard deviations, or a program that the cells lack would look active.
_MIN_VMAX = 2.5
#: The area, in square points, that a panel's dots share, so that more cells get smaller dots.
_TOTAL_DOT_AREA = 20_000
#: A dot keeps at least this area, to stay visible among very many cells.
_MIN_DOT_AREA = 0.5
#: A dot gets at most this area, so that a few cells do not cover each other.
_MAX_DOT_AREA = 30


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
    activities = activities_of(data, fit_key(key))
    names = [str(name) for name in activities.columns]
    numbers = program_numbers(programs, names, n_default=_N_DEFAULT_PANELS, argument="programs")
    points = _coordinates(data, basis)

    axes = panels(ax, len(numbers), (24, 20))
    for panel_ax, number in zip(axes, numbers, strict=True):
        activity = activities.iloc[:, number - 1].to_numpy(float)
        _draw_activity(panel_ax, points, activity, vmax)
        panel_ax.set_title(shorten(names[number - 1], 32), **PLAIN_TEXT)
        panel_ax.set_axis_off()
    return finish(axes[0] if is_single(programs) else axes, show)


def _draw_activity(ax: Axes, points: np.ndarray, activity: np.ndarray, vmax: float | None) -> None:
    """Draw the cells coloured by one program's activity, with a colour bar."""
    if vmax is None:
        vmax = max(_MIN_VMAX, np.nanquantile(activity, _VMAX_QUANTILE))
    colours = LinearSegmentedColormap.from_list("activity", ["#e0e0e0", GREY, RED, "#4d0000"])
    dot_area = np.clip(_TOTAL_DOT_AREA / max(len(activity), 1), _MIN_DOT_AREA, _MAX_DOT_AREA)
    # The most active cells are drawn last, so that the others do not hide them.
    order = np.argsort(activity)
    x, y = points[order].T
    dots = ax.scatter(
        x, y, s=dot_area, c=activity[order], cmap=colours, vmin=0, vmax=vmax, lw=0, rasterized=True
    )
    ax.figure.colorbar(dots, ax=ax, shrink=0.6, pad=0.01, label="Activity (s.d.)")


def _coordinates(data: Data, basis: str) -> np.ndarray:
    """Return the first two coordinates of each cell in `basis`. Cells that its modality lacks get NaN."""
    embeddings = _embeddings(data)
    name = _without_prefix(str(basis))
    if name in embeddings:
        values, rows = embeddings[name]
        if np.shape(values)[1] >= 2:
            points = np.asarray(values, float)[:, :2]
            if rows is None:
                return points
            return np.where(rows[:, None] >= 0, points[rows], np.nan)

    suggestions = []
    for other_name, (values, _) in embeddings.items():
        if np.shape(values)[1] in (2, 3):
            suggestions.append(other_name)
    raise InputError(
        f"obsm holds no coordinates {basis!r}. Compute them, as by sc.tl.umap, or pass others as "
        f"`basis`. This object has: {listing(suggestions)}."
    )


def _embeddings(data: Data) -> dict[str, tuple[Any, np.ndarray | None]]:
    """Return the matrices in obsm, and in each modality's obsm, by names such as "umap" and "rna:umap".

    With each matrix comes each cell's row in it, as `Modality.rows` gives them. Tables of programs are left
    out.
    """
    entries: dict[str, tuple[Any, np.ndarray | None]] = {}
    for name, values in data.obsm.items():
        entries[name] = (values, None)
    if is_mudata(data):
        for modality in modalities_of(data):
            for name, values in modality.adata.obsm.items():
                entries[f"{modality.name}:{name}"] = (values, modality.rows())

    embeddings = {}
    for name, (values, rows) in entries.items():
        if np.ndim(values) == 2 and not name.endswith(PROGRAMS_SUFFIX):
            embeddings[_without_prefix(name)] = (values, rows)
    return embeddings


def _without_prefix(name: str) -> str:
    """Return a name without scanpy's "X_", which may follow a modality's name, as in "rna:X_umap"."""
    return re.sub(r"(^|:)X_", r"\1", name, count=1)
