"""What each option that can differ by modality may be, for one modality. `...` is the default rule."""

from collections.abc import Mapping, Sequence
from types import EllipsisType
from typing import TypeAlias, TypeVar

from numpy.typing import ArrayLike

Views: TypeAlias = Sequence[str] | None
Layer: TypeAlias = str | None
Mask: TypeAlias = str | ArrayLike | EllipsisType | None
SizeFactors: TypeAlias = str | ArrayLike | EllipsisType | None
#: A boolean var column or array, or names.
Excluded: TypeAlias = str | ArrayLike | None
#: One value for all modalities, or one for each that is named.
T = TypeVar("T")
Each: TypeAlias = T | Mapping[str, T]
ColumnNames: TypeAlias = str | Sequence[str] | None
