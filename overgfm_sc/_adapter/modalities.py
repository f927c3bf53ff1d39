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

#: These two aliases are strings, since mudata is optional. The manual shows them spelt out.
Data: TypeAlias = "AnnData | MuData"
MaybeData: TypeAlias = "AnnData | MuData | None"
#: This is obs or var: a data frame, or what `read_lazy` has in its place.
Frame: TypeAlias = Any
T = TypeVar("T")


class MissingColumnError(InputError):
    """A column of obs does not exist. A projection must tell that from a batch column that is bad."""


@dataclass(frozen=True, eq=False)
class Modality:
    """The features of one assay: a plain AnnData, a MuData's modality, or one kind of feature in either."""

    #: Its key in the MuData. It is None for a plain AnnData.
    name: str | None
    adata: AnnData
    #: The object that the user passed. For a plain AnnData it is `adata` itself.
    container: Data
    #: Its kind of feature, if `adata` holds several.
    kind: str = ""
    #: A mask of the rows of `adata.var` that belong to it. None stands for all.
    features: np.ndarray | None = None

    @property
    def mask(self) -> np.ndarray:
        """The mask `features`, written out also where that is None."""
        return np.ones(self.adata.n_vars, bool) if self.features is None else self.features

    @property
    def label(self) -> str:
        """How messages refer to it."""
        return "adata" if self.name is None else f"mdata[{self.name!r}]"

    def rows(self) -> np.ndarray | None:
        """Return the row in `adata` of each of the container's cells, or -1 for a cell that it lacks.

        Cells are matched by name. The result is None if both list the same cells in the same order.
        """
        container_cells = self.container.obs_names
        modality_cells = self.adata.obs_names
        if modality_cells.equals(container_cells):
            return None
        if not (container_cells.is_unique and modality_cells.is_unique):
            raise InputError(
                f"Cell names repeat, so the cells of {self.label} cannot be matched to the other modalities. "
                "Give each cell a name of its own, the same in every modality."
            )
        rows = modality_cells.get_indexer(container_cells)
        n_unlisted = len(modality_cells) - int((rows >= 0).sum())
        if n_unlisted > 0:
            raise InputError(
                f"{self.label} has {n_unlisted:,} cells that the MuData does not list. Call mdata.update()."
            )
        return rows

    def spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Turn a value for each cell of `adata` into one for each of the container's, `fill` if absent."""
        rows = self.rows()
        return values if rows is None else np.where(rows >= 0, values[rows], fill)


def is_mudata(data: object) -> bool:
    """Return whether `data` is a MuData, without importing that optional package."""
    return "mudata" in sys.modules and isinstance(data, sys.modules["mudata"].MuData)


def modalities_of(data: Data) -> list[Modality]:
    """Return the one modality of an AnnData, or those of a MuData, and refuse any other object."""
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
    nested = [name for name, member in data.mod.items() if not isinstance(member, AnnData)]
    if nested:
        raise InputError(f"Modality {nested[0]!r} is itself a MuData. Put its parts at the top level.")
    return [Modality(name, adata, data) for name, adata in data.mod.items()]


def listing(names: Iterable[object], most: int = 20) -> str:
    """Quote the first `most` names for a message. None is left out, and no names at all give "none"."""
    quoted = [repr(name) for name in names if name is not None]
    if not quoted:
        return "none"
    if len(quoted) > most:
        return ", ".join(quoted[:most]) + ", ..."
    return ", ".join(quoted)


def per_modality(
    value: T | Mapping[str, T], modalities: list[Modality], argument: str, default: T
) -> list[T]:
    """Return an option's value for each modality, from one value for all or from a mapping by name.

    A modality that the mapping leaves out gets `default`. The kinds of feature in an AnnData serve as names.
    """
    if not isinstance(value, Mapping):
        return [value] * len(modalities)
    names = [modality.name or modality.kind or None for modality in modalities]
    if names == [None]:
        raise InputError(
            f"`{argument}` is given by modality, but the data is an AnnData. Pass a single value."
        )
    unknown = [name for name in value if name not in names]
    if unknown:
        raise InputError(f"`{argument}` names the modality {unknown[0]!r}. Choose among {listing(names)}.")
    return [value.get(str(name), default) for name in names]


def has_names(values: object) -> bool:
    """Return whether `values` is a Series that is indexed by strings."""
    return isinstance(values, pd.Series) and values.index.astype(object).inferred_type == "string"


def in_order(values: Any, names: pd.Index, what: str) -> Any:
    """Put a Series that is indexed by names in the order of `names`. Return anything else as it is."""
    if not has_names(values) or values.index.equals(names):
        return values
    if not (values.index.is_unique and names.isin(values.index).all()):
        raise InputError(
            f"{what} is a Series whose index ({listing(values.index, 3)}) does not hold each of the names "
            f"({listing(names, 3)}) once. Index it by them, or pass an array in their order."
        )
    return values.loc[names]


def as_array(values: Any, what: str, remedy: str) -> np.ndarray:
    """Return `values` as an array, and refuse ragged lists with a message that names them as `what`."""
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(f"{what} holds lists of different lengths. {remedy}") from error


def column(frame: Frame, name: str) -> pd.Series:
    """Return one column of obs or var, also where `read_lazy` left it on disk."""
    if not isinstance(frame, pd.DataFrame):
        return frame[[name]].to_memory()[name]
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise InputError(f"There are {values.shape[1]} columns named {name!r}. Rename or drop all but one.")
    return values


def _merged(first: pd.Series, second: pd.Series, name: str, example: str) -> pd.Series:
    """Merge two modalities' columns of one name, which must agree on the cells that both have."""
    in_both = first.notna() & second.notna()
    if (first[in_both].astype(object) != second[in_both].astype(object)).any():
        raise InputError(f"The modalities disagree on the column {name!r}. Choose one, as in {example!r}.")
    if first.notna().all():
        return first
    return first.astype(object).where(first.notna(), second.astype(object)).infer_objects()


def _single_values(obs: Frame, name: str) -> pd.Series:
    """Return a column of obs, indexed by position, and refuse one that holds a collection for a cell."""
    values = column(obs, name).reset_index(drop=True)
    if values.dtype != object:
        return values
    for value in values:
        if isinstance(value, list | set | dict | np.ndarray):
            raise InputError(
                f"Column {name!r} holds {value!r} for a cell. Give each cell a single value, such as the "
                "parts joined into one string."
            )
    return values


def cell_column(data: Data, name: str, argument: str) -> pd.Series:
    """Return a column of obs, with a value for each of the container's cells.

    A column that a MuData lacks is merged from those of its modalities that have it, and "modality:column"
    takes it from one of them. A cell that none of those modalities holds gets a missing value.
    """
    if name in data.obs.columns:
        return _single_values(data.obs, name)
    modalities = modalities_of(data) if is_mudata(data) else []
    merged = None
    known_names = list(data.obs.columns)
    for modality in modalities:
        obs = modality.adata.obs
        known_names += [f"{modality.name}:{other}" for other in obs.columns]
        bare_name = str(name).removeprefix(f"{modality.name}:")
        if bare_name not in obs.columns:
            continue
        values = _single_values(obs, bare_name)
        rows = modality.rows()
        if rows is not None:
            # The index has no -1, so the cells that the modality lacks become missing.
            values = values.reindex(rows).reset_index(drop=True)
        merged = values if merged is None else _merged(merged, values, name, f"{modality.name}:{name}")
    if merged is None:
        raise MissingColumnError(
            f"`{argument}` names {name!r}, which is not a column of obs. Choose among "
            f"{listing(dict.fromkeys(known_names))}."
        )
    return merged
