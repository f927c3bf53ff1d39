"""AnnData and MuData as one thing: a container of cells with one or more modalities."""

import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData

from .._errors import InputError

if TYPE_CHECKING:
    from mudata import MuData

#: As text, since MuData is optional. The manual shows them spelt out.
Data: TypeAlias = "AnnData | MuData"
MaybeData: TypeAlias = "AnnData | MuData | None"
#: obs or var: a data frame, or what `read_lazy` has in its place.
Frame: TypeAlias = Any
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Modality:
    #: None for a plain AnnData.
    name: str | None
    adata: AnnData
    container: Data
    #: Its type of feature, if `adata` holds several; and a mask of its own rows of var, None for all.
    kind: str = ""
    features: np.ndarray | None = None

    @property
    def mask(self) -> np.ndarray:
        return np.ones(self.adata.n_vars, bool) if self.features is None else self.features

    @property
    def label(self) -> str:
        """How messages refer to it."""
        return "adata" if self.name is None else f"mdata[{self.name!r}]"

    def rows(self) -> np.ndarray | None:
        """Each of the container's cells' row here, by name; -1 if it is absent, None if all agree."""
        cells, own = self.container.obs_names, self.adata.obs_names
        if own.equals(cells):
            return None
        if not (cells.is_unique and own.is_unique):
            raise InputError(
                f"Cell names repeat, so the cells of {self.label} cannot be matched to the other modalities. "
                "Give each cell a name of its own, the same in every modality."
            )
        rows = own.get_indexer(cells)
        if (n_strays := len(own) - int((rows >= 0).sum())) > 0:
            raise InputError(
                f"{self.label} has {n_strays:,} cells that the MuData does not list. Call mdata.update()."
            )
        return rows

    def spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        """From a value for each of its own cells to one for each of the container's."""
        rows = self.rows()
        return values if rows is None else np.where(rows >= 0, values[rows], fill)


def is_mudata(data: object) -> bool:
    return "mudata" in sys.modules and isinstance(data, sys.modules["mudata"].MuData)


def modalities_of(data: Data) -> list[Modality]:
    if isinstance(data, AnnData):
        return [Modality(None, data, data)]
    if not is_mudata(data):
        raise InputError(
            f"Expected an AnnData or a MuData, not {type(data).__name__}. For plain arrays use og.fit."
        )
    if data.axis != 0:
        raise InputError(
            f"This MuData has axis={data.axis}: its parts share features, not cells. Join them with "
            "anndata.concat and pass `batch_key`, or build the MuData with axis=0."
        )
    if nested := [name for name, part in data.mod.items() if not isinstance(part, AnnData)]:
        raise InputError(f"Modality {nested[0]!r} is itself a MuData. Put its parts at the top level.")
    return [Modality(name, adata, data) for name, adata in data.mod.items()]


def listing(names: Iterable[object], most: int = 20) -> str:
    shown = [repr(name) for name in names if name is not None]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "") if shown else "none"


def per_modality(
    value: T | Mapping[str, T], modalities: list[Modality], argument: str, default: T
) -> list[T]:
    """An option for each modality, from one for all or a mapping by name."""
    if not isinstance(value, Mapping):
        return [value] * len(modalities)
    names = [modality.name or modality.kind or None for modality in modalities]
    if names == [None]:
        raise InputError(
            f"`{argument}` is given by modality, but the data is an AnnData. Pass a single value."
        )
    if unknown := [name for name in value if name not in names]:
        raise InputError(f"`{argument}` names the modality {unknown[0]!r}. Choose among {listing(names)}.")
    return [value.get(str(name), default) for name in names]


def has_names(values: object) -> bool:
    return isinstance(values, pd.Series) and values.index.astype(object).inferred_type == "string"


def in_order(values: Any, names: pd.Index, what: str) -> Any:
    """A Series with names in the order of `names`. Anything else is taken by position."""
    if not has_names(values) or values.index.equals(names):
        return values
    if not (values.index.is_unique and names.isin(values.index).all()):
        raise InputError(
            f"{what} is a Series whose index ({listing(values.index, 3)}) does not hold each of the names "
            f"({listing(names, 3)}) once. Index it by them, or pass an array in their order."
        )
    return values.loc[names]


def as_array(values: Any, what: str, remedy: str) -> np.ndarray:
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(f"{what} holds lists of different lengths. {remedy}") from error


def column(frame: Frame, name: str) -> pd.Series:
    """One column of obs or var, also where `read_lazy` left it on disk."""
    if not isinstance(frame, pd.DataFrame):
        return frame[[name]].to_memory()[name]
    if isinstance(values := frame[name], pd.DataFrame):
        raise InputError(f"There are {values.shape[1]} columns named {name!r}. Rename or drop all but one.")
    return values


def _merged(first: pd.Series, second: pd.Series, name: str, example: str) -> pd.Series:
    """Two modalities' columns of one name, which must agree on the cells that both have."""
    both = first.notna() & second.notna()
    if (first[both].astype(object) != second[both].astype(object)).any():
        raise InputError(f"The modalities disagree on the column {name!r}. Choose one, as in {example!r}.")
    if first.notna().all():
        return first
    return first.astype(object).where(first.notna(), second.astype(object)).infer_objects()


def _single_values(obs: Frame, name: str) -> pd.Series:
    values = column(obs, name).reset_index(drop=True)
    for value in values if values.dtype == object else ():
        if isinstance(value, list | set | dict | np.ndarray):
            raise InputError(
                f"Column {name!r} holds {value!r} for a cell. Give each cell a single value, such as the "
                "parts joined into one string."
            )
    return values


def cell_column(data: Data, name: str, argument: str) -> pd.Series:
    """An obs column of the container, or else of its modalities, as "column" or "modality:column"."""
    if name in data.obs.columns:
        return _single_values(data.obs, name)
    found, known = None, list(data.obs.columns)
    for modality in modalities_of(data) if is_mudata(data) else []:
        own_name = str(name).removeprefix(f"{modality.name}:")
        known += [f"{modality.name}:{other}" for other in modality.adata.obs.columns]
        if own_name in modality.adata.obs.columns:
            values, rows = _single_values(modality.adata.obs, own_name), modality.rows()
            values = values if rows is None else values.reindex(rows).reset_index(drop=True)
            found = values if found is None else _merged(found, values, name, f"{modality.name}:{name}")
    if found is None:
        raise MissingColumnError(
            f"`{argument}` names {name!r}, which is not a column of obs. Choose among "
            f"{listing(dict.fromkeys(known))}."
        )
    return found


class MissingColumnError(InputError):
    """Lets a projection tell an absent batch column from a bad one."""
