"""The types of the options that several public functions share.

An option that can differ by modality has its type for one modality here, and `Each` extends that to all.
Where an option may be `...`, that asks for its default rule.
"""

from collections.abc import Mapping, Sequence
from types import EllipsisType
from typing import TypeAlias, TypeVar

from numpy.typing import ArrayLike

T = TypeVar("T")

#: One value for all modalities, or one for each that is named.
Each: TypeAlias = T | Mapping[str, T]
#: The names of views, or None for those that suit the assay.
Views: TypeAlias = Sequence[str] | None
#: The name of a layer, or None to search for the counts.
Layer: TypeAlias = str | None
#: A boolean column of var or a boolean array, "auto" to let the fit choose, or None for all features.
Mask: TypeAlias = str | ArrayLike | EllipsisType | None
#: A column of obs or an array of depths, or None for no size factors.
SizeFactors: TypeAlias = str | ArrayLike | EllipsisType | None
#: A boolean column of var, a boolean array, or the names of features.
Excluded: TypeAlias = str | ArrayLike | None
#: One or several columns of obs.
ColumnNames: TypeAlias = str | Sequence[str] | None
