"""The batch and covariate columns of a fit, and the comparisons that their levels allow."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..batches.alignment import groups
from ..numerics.spans import spans_of


@dataclass(frozen=True)
class Column:
    """A batch or covariate column, as far as is needed to code it again for other cells."""

    name: str
    #: "batch", "categorical" or "numeric".
    kind: str
    levels: list[str]
    #: A number enters the design as (value - centre) / scale.
    centre: float = 0.0
    scale: float = 1.0
    #: For batches that are nested in another column's: each level's term in that column.
    within: list[str] = field(default_factory=list)
    #: Each level's number of cells. Releases before 0.3.0 do not say.
    sizes: list[int] = field(default_factory=list)

    @property
    def is_batch(self) -> bool:
        return self.kind == "batch"

    @property
    def terms(self) -> list[str]:
        """Its columns in the design. A categorical covariate's first level is the baseline, and has none."""
        if self.kind == "numeric":
            return [self.name]
        levels = self.levels if self.is_batch else self.levels[1:]
        return [f"{self.name}[{level}]" for level in levels]


def terms_of(columns: Sequence[Column]) -> list[str]:
    return [term for column in columns for term in column.terms]


class Contrast(NamedTuple):
    """Levels that are compared with each other, or one numeric covariate."""

    #: Their terms in the design. A categorical covariate's first level has none.
    terms: np.ndarray
    #: Each level's share of the cells; empty for a number.
    shares: np.ndarray
    #: The term of the batch that they all lie in.
    within: int | None = None

    @property
    def is_batch(self) -> bool:
        return len(self.terms) == len(self.shares)

    @property
    def n_baselines(self) -> int:
        """How many of the levels have no term: 1 for a categorical covariate, and 0 for batches."""
        return len(self.shares) - len(self.terms)


def contrasts_of(columns: Sequence[Column]) -> list[Contrast]:
    """List them from the coarsest column to the finest. A nested column has one for each outer batch."""
    all_terms = pd.Index(terms_of(columns))
    spans = spans_of(len(column.terms) for column in columns)
    contrasts = []
    for column, span in sorted(zip(columns, spans, strict=True), key=lambda pair: len(pair[0].terms)):
        terms = np.arange(span.start, span.stop)
        sizes = np.array(column.sizes, float)
        if not column.within:
            contrasts.append(Contrast(terms, sizes / sizes.sum()))
            continue
        for outer, levels in groups(all_terms.get_indexer(pd.Index(column.within))):
            contrasts.append(Contrast(terms[levels], sizes[levels] / sizes[levels].sum(), outer))
    return contrasts
