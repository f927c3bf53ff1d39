"""The heat map of factors or programs by group of cells."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._adapter.accessors import takes_accessors
from .._adapter.inputs.covariates import column_names
from .._adapter.modalities import Data, cell_column
from .._adapter.stored.fit import StoredFit
from .._adapter.stored.keys import fit_key
from .._adapter.stored.programs import activities_of, asks_for_programs
from .._errors import InputError
from ._shared.canvas import PLAIN_TEXT, finish, longest, panel, shorten
from ._shared.choose import factor_numbers, program_numbers

#: More rows could not be read, and usually mean that `groupby` names a column of measurements.
_MAX_GROUPS = 200
#: The colours reach at least so many standard deviations, so that slight differences stay pale.
_MIN_COLOUR_LIMIT = 0.5
#: They reach at most so many. One rare cell type far out would otherwise bleach all the others.
_MAX_COLOUR_LIMIT = 3


@takes_accessors
def factors(
    data: Data,
    groupby: str | Sequence[str],
    factors: int | str | Sequence[int | str] | None = None,
    *,
    programs: bool = False,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot each factor's or program's mean in each group of cells as a heat map.

    Each factor is first standardised over the object's cells, so that weak factors show too.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm`.
    groupby
        An obs column of labels, or a list of them, whose combinations are then the groups. For a MuData they
        may be a modality's. Cells without a label are left out.
    factors
        The factors' numbers, counted from 1, or the programs' numbers or names. By default all.
    programs
        Show the programs of :func:`overgfm_sc.tl.programs`, which a projected query has too.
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
    if asks_for_programs(programs):
        values, column_labels = _chosen_programs(data, factors, key)
    else:
        values, column_labels = _chosen_factors(data, factors, key)
    obs_columns = [str(name) for name in column_names(groupby)]
    groups = [cell_column(data, name, "groupby") for name in obs_columns]
    _check_number_of_groups(values, groups, groupby)
    means = _standardised_means(values, groups)
    row_labels = _group_labels(means.index)

    width = 12 + 0.6 * longest(row_labels) + 1.8 * len(column_labels)
    height = max(14, 4 + 1.6 * len(row_labels))
    # The programs' names are written vertically, and need room below the map.
    label_height = 0.65 * longest(column_labels) if programs else 0
    ax = panel(ax, (width, height + label_height))
    _draw_heat_map(ax, means, colour_bar_aspect=height)
    ax.set_xticks(range(len(column_labels)), column_labels, rotation=90 if programs else 0, **PLAIN_TEXT)
    ax.set_yticks(range(len(row_labels)), row_labels, **PLAIN_TEXT)
    ax.set_xlabel("Program" if programs else "Factor")
    ax.set_ylabel(", ".join(obs_columns), **PLAIN_TEXT)
    ax.grid(False)
    return finish(ax, show)


def _chosen_programs(data: Data, chosen: object, key: str | None) -> tuple[pd.DataFrame, list[str]]:
    """Return the cells' activities in the chosen programs, and a label for each program."""
    activities = activities_of(data, fit_key(key))
    names = [str(name) for name in activities.columns]
    numbers = program_numbers(chosen, names, n_default=len(names))
    labels = [shorten(names[number - 1], 32) for number in numbers]
    return _numbered_columns(activities.to_numpy(), numbers), labels


def _chosen_factors(data: Data, chosen: object, key: str | None) -> tuple[pd.DataFrame, list[str]]:
    """Return the cells' values of the chosen factors, and a label for each factor."""
    embedding = StoredFit(data, key).factors
    n_comps = embedding.shape[1]
    numbers = factor_numbers(chosen, n_comps, n_default=n_comps)
    labels = [str(number) for number in numbers]
    return _numbered_columns(embedding, numbers), labels


def _numbered_columns(matrix: np.ndarray, numbers: list[int]) -> pd.DataFrame:
    """Return the columns with these numbers, counted from 1."""
    return pd.DataFrame(matrix[:, np.subtract(numbers, 1)], dtype=float)


def _check_number_of_groups(values: pd.DataFrame, groups: list[pd.Series], groupby: object) -> None:
    n_groups = len(values.groupby(groups, observed=True).size()) if groups else 0
    if not 1 <= n_groups <= _MAX_GROUPS:
        raise InputError(
            f"obs[{groupby!r}] has {n_groups:,} different values. Pass a column of 1 to {_MAX_GROUPS} "
            "labels as `groupby`."
        )


def _standardised_means(values: pd.DataFrame, groups: list[pd.Series]) -> pd.DataFrame:
    """Return (group mean - overall mean) / overall standard deviation, for each group and column."""
    group_means = values.groupby(groups, observed=True).mean()
    # A constant column then gives zeros.
    deviations = values.std(ddof=0).replace(0, 1)
    return (group_means - values.mean()) / deviations


def _group_labels(groups: pd.Index) -> list[str]:
    """Return a label for each group. The values of several obs columns are joined by commas."""
    if groups.nlevels == 1:
        return [shorten(group) for group in groups]
    return [shorten(", ".join(map(str, combination))) for combination in groups]


def _draw_heat_map(ax: Axes, means: pd.DataFrame, colour_bar_aspect: float) -> None:
    """Draw the means in colours that are symmetric about zero, with a colour bar."""
    largest = np.abs(means.to_numpy()).max()
    limit = float(np.clip(largest, _MIN_COLOUR_LIMIT, _MAX_COLOUR_LIMIT))
    image = ax.imshow(means, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    extend = "both" if largest > limit else "neither"
    ax.figure.colorbar(image, ax=ax, label="Mean (s.d.)", extend=extend, pad=0.02, aspect=colour_bar_aspect)
