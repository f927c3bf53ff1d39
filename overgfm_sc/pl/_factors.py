"""`pl.factors`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._adapter.accessors import takes_accessors
from .._adapter.inputs.covariates import column_names
from .._adapter.modalities import Data, cell_column
from .._adapter.stored.programs import activities_of, asks_for_programs
from .._adapter.stored.slots import StoredFit, fit_key
from .._errors import InputError
from ._shared.canvas import PLAIN, finish, panel, shorten
from ._shared.choose import factor_numbers, program_numbers

_MOST_GROUPS = 200
#: In standard deviations. One rare cell type far out would otherwise bleach all the others.
_COLOUR_LIMIT = 3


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
        activities = activities_of(data, fit_key(key))
        values, known = activities.to_numpy(), list(map(str, activities.columns))
        numbers = program_numbers(factors, known, default=len(known))
        labels = [shorten(known[number - 1], 32) for number in numbers]
    else:
        values = StoredFit(data, key).factors
        numbers = factor_numbers(factors, values.shape[1], default=values.shape[1])
        labels = list(map(str, numbers))
    columns = [str(name) for name in column_names(groupby)]
    table = pd.DataFrame(values[:, np.subtract(numbers, 1)], dtype=float)
    groups = [cell_column(data, name, "groupby") for name in columns]
    if (
        not 0
        < (n_groups := len(table.groupby(groups, observed=True).size()) if groups else 0)
        <= _MOST_GROUPS
    ):
        raise InputError(
            f"obs[{groupby!r}] has {n_groups:,} different values. Pass a column of 1 to {_MOST_GROUPS} "
            "labels as `groupby`."
        )
    means = (table.groupby(groups, observed=True).mean() - table.mean()) / table.std(ddof=0).replace(0, 1)
    names = [shorten(", ".join(map(str, name)) if len(groups) > 1 else name) for name in means.index]

    size = 12 + 0.6 * max(map(len, names)) + 1.8 * len(numbers), max(14, 4 + 1.6 * len(names))
    ax = panel(ax, (size[0], size[1] + 0.65 * max(map(len, labels)) * programs))
    largest = np.abs(means.to_numpy()).max()
    limit = float(np.clip(largest, 0.5, _COLOUR_LIMIT))
    image = ax.imshow(means, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    extend = "both" if largest > limit else "neither"
    ax.figure.colorbar(image, ax=ax, label="Mean (s.d.)", extend=extend, pad=0.02, aspect=size[1])
    ax.set_xticks(range(len(numbers)), labels, rotation=90 * programs, **PLAIN)
    ax.set_yticks(range(len(names)), names, **PLAIN)
    ax.set_xlabel("Program" if programs else "Factor")
    ax.set_ylabel(", ".join(map(str, columns)), **PLAIN)
    ax.grid(False)
    return finish(ax, show)
