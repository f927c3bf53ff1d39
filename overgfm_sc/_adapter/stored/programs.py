"""Where programs live, and how to read them back."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from ...core.data.count_check import PROBE_ROWS
from ...core.downstream.programs import Programs
from ..modalities import Data, modalities_of
from .slots import NOVELTY, StoredFit, holds_fit, obsm_key

#: Their entry in the fit's part of uns, and what follows the key in obsm and varm.
ENTRY, SUFFIX = "programs", "_programs"
#: Marks a fit whose factors a projection onto another has replaced.
REPLACED = "factors_replaced"


class NamedPrograms(NamedTuple):
    names: list[str]
    programs: Programs

    def activities(self, factors: np.ndarray, cells: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(self.programs.activities(factors), cells, pd.Index(self.names, dtype=object))

    def to_uns(self) -> dict[str, object]:
        return {"names": np.array(self.names, object), **asdict(self.programs)} if self.names else {}


def has_programs(data: Data, key: str) -> bool:
    """Whether obsm holds activities that follow from the factors under `key`, by a fit or a projection."""
    own = data.uns.get(key)
    is_ours = (isinstance(own, Mapping) and ENTRY in own) or f"{key}_{NOVELTY}" in data.obs.columns
    return is_ours and not holds_fit(data.uns.get(key + SUFFIX))


def _as_shown(fit: StoredFit, stored: NamedPrograms, table: pd.DataFrame) -> NamedPrograms:
    """Columns may have been renamed, dropped or reordered. Each is told by its values, or else its name."""
    rows, where = slice(PROBE_ROWS), f"obsm[{fit.key + SUFFIX!r}]"
    expected = stored.programs.activities(np.asarray(fit.data.obsm[obsm_key(fit.key)][rows]))
    names, order = list(map(str, table.columns)), []
    for name, values in zip(names, table.iloc[rows].to_numpy(float).T, strict=True):
        gaps = np.abs(expected - values[:, None]).max(axis=0)
        is_same = gaps.min() < 1e-3
        if names.count(name) > 1:
            raise InputError(f"Several columns of {where} are named {name!r}. Give each a name of its own.")
        if not (is_same or name in stored.names):
            raise InputError(
                f"The column {name!r} of {where} is none of the fit's programs. Keep your own columns "
                "elsewhere."
            )
        order.append(gaps.argmin() if is_same else stored.names.index(name))
    return NamedPrograms(names, stored.programs.take(np.array(order)))


def _table(data: Data, key: str) -> pd.DataFrame | None:
    table = data.obsm.get(key + SUFFIX)
    if not hasattr(table, "columns"):
        return None
    return table if isinstance(table, pd.DataFrame) else table.to_memory()  # from read_lazy


def stored_programs(fit: StoredFit) -> NamedPrograms | None:
    """Under the names, and in the order, that obsm has for them. None if there are none."""
    if not len(entry := fit.uns.get(ENTRY, {})):
        return None
    programs = Programs(*(np.asarray(entry[field.name]) for field in fields(Programs)))
    stored = NamedPrograms(list(map(str, np.asarray(entry["names"]))), programs)
    table = _table(fit.data, fit.key)
    has_factors = np.shape(fit.data.obsm.get(obsm_key(fit.key)))[1:] == programs.centre.shape
    return stored if table is None or table.empty or not has_factors else _as_shown(fit, stored, table)


def require_own_factors(fit: StoredFit) -> None:
    if REPLACED in fit.uns:
        raise InputError(
            f"og.tl.project has replaced the factors of the fit under uns[{fit.key!r}]. Pass the reference, "
            "or run og.tl.overgfm again."
        )


def asks_for_programs(programs: object) -> bool:
    if not isinstance(programs, bool | np.bool_):
        raise InputError(
            f"`programs` is {programs!r}. Pass True or False; a plot chooses among them by `factors`."
        )
    return bool(programs)


def require_programs(fit: StoredFit) -> NamedPrograms:
    require_own_factors(fit)
    if (found := stored_programs(fit)) is not None:
        return found
    if ENTRY in fit.uns:
        raise InputError("The fit has no program that rises above the noise. Read its factors instead.")
    raise InputError(f"The fit under uns[{fit.key!r}] has no programs yet. Run og.tl.programs first.")


def activities_of(data: Data, key: str) -> pd.DataFrame:
    """Of a fitted object or of a projected one."""
    modalities_of(data)  # refuses anything else
    if (table := _table(data, key)) is None:
        raise InputError(
            f"obsm[{key + SUFFIX!r}] holds no table of programs. Run og.tl.programs first. A query gets them "
            "if its reference had them when it was projected."
        )
    if not len(table.columns):
        raise InputError(
            f"obsm[{key + SUFFIX!r}] has no columns: no program rose above the noise, or objects were joined "
            "whose programs have different names."
        )
    return table
