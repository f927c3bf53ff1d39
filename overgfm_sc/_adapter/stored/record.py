"""The part of `uns` that lets a stored fit be used again. This file defines the format."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ...core.batches.alignment import Alignment
from ...core.linear.axes import Basis

FORMAT_VERSION = 2


def _texts(values: Iterable[object]) -> list[str]:
    """Lists come back from a file as arrays."""
    return [str(value) for value in values]


@dataclass(frozen=True)
class Column:
    """A batch or covariate column."""

    name: str
    #: "batch", "categorical" or "numeric".
    kind: str
    levels: list[str]
    centre: float = 0.0
    scale: float = 1.0
    #: For batches that are nested in another column's: each level's term in that column.
    within: list[str] = field(default_factory=list)
    #: Each level's number of cells. Earlier releases do not say.
    sizes: list[int] = field(default_factory=list)

    @property
    def terms(self) -> list[str]:
        """Its columns in the design. A categorical covariate's first level is the baseline."""
        if self.kind == "numeric":
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[self.kind == "categorical" :]]


@dataclass(frozen=True)
class Recipe:
    """How one modality was fitted."""

    #: "" for a plain AnnData.
    name: str
    #: "" for X, and ".raw".
    layer: str
    views: list[str]
    #: Of each view: the mean over the features that it fitted.
    weights: list[float]
    #: "totals", "column", "array" or "none"; the column's name; and the depth that has size factor 1.
    depth: str = "none"
    depth_column: str = ""
    median_depth: float = 1.0
    #: From version 2 on; the defaults are what version 1 meant. The rule is "none", "depth" or "noise".
    assay: str = ""
    cell_weights: str = "none"
    #: Its type of feature, where several share one AnnData.
    kind: str = ""
    check_values: bool = True

    @property
    def title(self) -> str:
        """What tells it from the fit's other modalities."""
        return ", ".join(filter(None, (self.name, self.kind)))


@dataclass(frozen=True, eq=False)
class Record:
    method: str
    recipes: list[Recipe]
    columns: list[Column]
    #: From the solver's basis to that of `obsm`.
    basis: Basis
    cell_precision: np.ndarray
    alignment: Alignment | None
    #: A direction of `obsm` with less variance is noise. From version 2 on, for the default embedding.
    least_signal: float | None = None
    #: Modalities x terms: the variance of an effect on values of variance 1. Earlier releases do not say.
    error_variances: np.ndarray | None = None

    def to_uns(self) -> dict[str, object]:
        # Items are keyed by position: a name may hold characters that a file's keys cannot.
        stored: dict[str, object] = {
            "method": self.method,
            "modalities": {str(k): asdict(recipe) for k, recipe in enumerate(self.recipes)},
            # Early versions of anndata 0.12 cannot read an empty list lazily.
            "columns": {
                str(k): {name: value for name, value in asdict(column).items() if value != []}
                for k, column in enumerate(self.columns)
            },
            "basis": asdict(self.basis),
            "cell_precision": self.cell_precision,
        }
        optional = {"least_signal": self.least_signal, "error_variances": self.error_variances}
        stored |= {name: value for name, value in optional.items() if value is not None}
        return stored if self.alignment is None else {**stored, "alignment": dict(vars(self.alignment))}

    @classmethod
    def from_uns(cls, stored: Mapping[str, Any]) -> Self:
        def items(key: str, listed: str) -> list[dict[str, Any]]:
            group = stored.get(key, {})
            plain = [
                {name: _plain(value) for name, value in group[str(k)].items()} for k in range(len(group))
            ]
            return [{**item, listed: _texts(item.get(listed, []))} for item in plain]

        def arrays(key: str) -> dict[str, Any]:
            return {
                name: np.asarray(value) if np.ndim(value) else float(value)
                for name, value in stored[key].items()
            }

        return cls(
            method=str(_plain(stored["method"])),
            recipes=[Recipe(**item) for item in items("modalities", "views")],
            columns=[Column(**item) for item in items("columns", "levels")],
            basis=Basis(**arrays("basis")),
            cell_precision=np.asarray(stored["cell_precision"]),
            alignment=Alignment(**arrays("alignment")) if "alignment" in stored else None,
            least_signal=_plain(stored["least_signal"]) if "least_signal" in stored else None,
            error_variances=np.asarray(stored["error_variances"]) if "error_variances" in stored else None,
        )


def _plain(value: ArrayLike) -> Any:
    """A Python scalar or list, whatever array type a reader chose."""
    return np.asarray(value).tolist()
