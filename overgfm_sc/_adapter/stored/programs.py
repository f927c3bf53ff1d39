"""The stored format of a fit's programs."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from ...core.downstream.programs import Programs
from ..modalities import Data, modalities_of
from .codec.cells import require_one_fit
from .codec.contents import with_item
from .edits import all_or_nothing
from .fit import StoredFit
from .keys import NOVELTY, PROGRAMS_SUFFIX, holds_fit, obsm_key

#: Their entry in the fit's part of uns.
_ENTRY = "programs"
#: A column of obsm is told from its values in this many of the first cells.
_COMPARED_CELLS = 64
#: Activities have variance 1, and two are the same if they differ by less than this, as rounding does.
_SAME_ACTIVITY = 1e-3


class NamedPrograms(NamedTuple):
    names: list[str]
    programs: Programs

    def activities(self, factors: np.ndarray, cells: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(self.programs.activities(factors), cells, pd.Index(self.names, dtype=object))


def write_programs(
    data: Data, key: str, named: NamedPrograms, factors: np.ndarray, loadings: dict[str, np.ndarray]
) -> None:
    """`loadings` are by the name of the modality's AnnData."""
    entry = {
        "names": np.array(named.names, object),
        "centre": named.programs.centre,
        "to_activities": named.programs.to_activities,
        "to_loadings": named.programs.to_loadings,
    }
    with all_or_nothing(data) as edits:
        edits.set(data.obsm, key + PROGRAMS_SUFFIX, named.activities(factors, data.obs_names))
        for holder in modalities_of(data):
            if (holder.name or "") in loadings:
                edits.set(holder.adata.varm, key + PROGRAMS_SUFFIX, loadings[holder.name or ""])
        edits.set(data.uns, key, with_item(data.uns[key], _ENTRY, entry if named.names else {}))


def has_programs(data: Data, key: str) -> bool:
    """Whether obsm holds activities that follow from the factors under `key`, by a fit or a projection."""
    entry = data.uns.get(key)
    by_fit = isinstance(entry, Mapping) and _ENTRY in entry
    by_projection = f"{key}_{NOVELTY}" in data.obs.columns
    return (by_fit or by_projection) and not holds_fit(data.uns.get(key + PROGRAMS_SUFFIX))


def _as_shown(fit: StoredFit, stored: NamedPrograms, table: pd.DataFrame) -> NamedPrograms:
    """Follow columns that were renamed, dropped or reordered. Each is told by its values, or its name."""
    where = f"obsm[{fit.key + PROGRAMS_SUFFIX!r}]"
    expected = stored.programs.activities(np.asarray(fit.data.obsm[obsm_key(fit.key)][:_COMPARED_CELLS]))
    names = [str(name) for name in table.columns]
    order = []
    for name, values in zip(names, table.iloc[:_COMPARED_CELLS].to_numpy(float).T, strict=True):
        if names.count(name) > 1:
            raise InputError(f"Several columns of {where} are named {name!r}. Give each a name of its own.")
        gaps = np.abs(expected - values[:, None]).max(axis=0)
        if gaps.min() < _SAME_ACTIVITY:
            order.append(int(gaps.argmin()))
        elif name in stored.names:
            order.append(stored.names.index(name))
        else:
            raise InputError(
                f"The column {name!r} of {where} is none of the fit's programs. Keep your own columns "
                "elsewhere."
            )
    return NamedPrograms(names, stored.programs.take(np.array(order)))


def _table(data: Data, key: str) -> pd.DataFrame | None:
    table = data.obsm.get(key + PROGRAMS_SUFFIX)
    if not hasattr(table, "columns"):
        return None
    return table if isinstance(table, pd.DataFrame) else table.to_memory()  # from read_lazy


def stored_programs(fit: StoredFit) -> NamedPrograms | None:
    """Read them under the names, and in the order, that obsm has for them. None if there are none."""
    entry = fit.entry.get(_ENTRY, {})
    if not len(entry):
        return None
    programs = Programs(
        centre=np.asarray(entry["centre"]),
        to_activities=np.asarray(entry["to_activities"]),
        to_loadings=np.asarray(entry["to_loadings"]),
    )
    stored = NamedPrograms([str(name) for name in np.asarray(entry["names"])], programs)
    table = _table(fit.data, fit.key)
    has_factors = np.shape(fit.data.obsm.get(obsm_key(fit.key)))[1:] == programs.centre.shape
    if table is None or table.empty or not has_factors:
        return stored
    return _as_shown(fit, stored, table)


def asks_for_programs(programs: object) -> bool:
    """Check the argument `programs`, and return it."""
    if not isinstance(programs, bool | np.bool_):
        raise InputError(
            f"`programs` is {programs!r}. Pass True or False; a plot chooses among them by `factors`."
        )
    return bool(programs)


def require_programs(fit: StoredFit) -> NamedPrograms:
    fit.require_own_factors()
    named = stored_programs(fit)
    if named is not None:
        return named
    if _ENTRY in fit.entry:
        raise InputError("The fit has no program that rises above the noise. Read its factors instead.")
    raise InputError(f"The fit under uns[{fit.key!r}] has no programs yet. Run og.tl.programs first.")


def activities_of(data: Data, key: str) -> pd.DataFrame:
    """Return the table of a fitted object or of a projected one."""
    modalities_of(data)  # refuses anything else
    require_one_fit(data, key)
    where = f"obsm[{key + PROGRAMS_SUFFIX!r}]"
    table = _table(data, key)
    if table is None:
        raise InputError(
            f"{where} holds no table of programs. Run og.tl.programs first. A query gets them if its "
            "reference had them when it was projected."
        )
    if not len(table.columns):
        raise InputError(
            f"{where} has no columns: no program rose above the noise, or objects were joined whose programs "
            "have different names."
        )
    return table
