"""Features that a whole batch lacks, as after an outer join. They are missing there, and not zero."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..data.depth import SHALLOW_QUANTILE
from ..data.design import Design, Variable
from ..data.scan import Scan
from ..data.sources import Source
from ..data.views import View
from ..execution.chunks import Chunk
from ..execution.passes import over_cells
from ..execution.threads import Pool

#: A feature is absent from a batch if none of its cells has it, where this many should, even at the
#: relative rate of the batch's rarest features (this quantile).
ABSENT_CELLS, RAREST_SHARE = 15, 0.005
#: The most sets of features, each absent from the same batches, that are fitted. The rest are regressed.
MAX_ABSENT_SETS = 16
#: Depth is counted on the features that all batches have, if they hold this share of the counts.
LEAST_DEPTH_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Absence:
    #: Cells x batches, and batches x features.
    batches: sparse.csr_array
    lacking: np.ndarray
    #: Per feature: the share of the source's cells that measured it, about.
    coverage: np.ndarray

    @property
    def common(self) -> np.ndarray:
        return self.lacking.sum(axis=0) == 0

    def take(self, columns: np.ndarray | slice) -> Self:
        return replace(self, lacking=self.lacking[:, columns], coverage=self.coverage[columns])

    def measured(self, views: Mapping[str, View]) -> dict[str, View]:
        """With weights only for the weightiest sets of features that the same batches lack.

        Each set costs a view. Zeros that were never measured have also made a precision too large.
        """
        weight = np.asarray(sum(view.weight for view in views.values()))
        _, set_of = np.unique(self.lacking, axis=1, return_inverse=True)
        best = np.argsort(-np.bincount(set_of.ravel(), weight), kind="stable")[:MAX_ABSENT_SETS]
        kept = self.common | np.isin(set_of.ravel(), best)
        return {
            name: replace(view, weight=view.weight * kept * self.coverage**view.weight_is_precision)
            for name, view in views.items()
        }

    def pieces(self, view: View) -> Iterator[View]:
        """The view, split into one for each set of features that the same batches lack."""
        sets, set_of = np.unique(self.lacking[:, view.selector], axis=1, return_inverse=True)
        for k, lacking in enumerate(sets.T):
            piece = view.only(set_of.ravel() == k)
            yield (
                replace(piece, present=self.batches @ lacking.astype(float) == 0) if lacking.any() else piece
            )


def fitted_pieces(view: View, absence: Absence | None) -> list[View]:
    """The view's features that have a weight, split by the batches that lack them."""
    if not np.any(view.weight):
        return []
    view = view.only(np.asarray(view.weight) > 0)
    return [view] if absence is None else list(absence.pieces(view))


def depth_features(found: Scan, absence: Absence | None) -> np.ndarray | None:
    """A mask of those that set a cell's depth, which must be the same in all batches. None for all."""
    if absence is None or found.sums @ absence.common < LEAST_DEPTH_SHARE * found.sums.sum():
        return None
    return absence.common


def unmeasured_cells(totals: np.ndarray, design: Design | None) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the cells whose zeros mean that they lack the modality, and of those in a batch of such cells.

    That is so if a cell's whole batch has no counts, or if even shallow cells have many.
    """
    by_batch = np.zeros(len(totals), bool)
    for variable in [] if design is None else design.variables:
        if variable.is_batch:
            by_batch |= (np.bincount(variable.values, totals) == 0)[variable.values]
    is_deep = np.quantile(totals[totals > 0], SHALLOW_QUANTILE) > ABSENT_CELLS
    return (totals == 0) & (by_batch | is_deep), by_batch


def _seen(chunk: Chunk) -> tuple[np.ndarray, sparse.csr_array]:
    (table,) = chunk.tables()
    assert table.design is not None
    return table.design.sum(axis=0), table.design.T.tocsr() @ table.values


def _beyond_chance(seen: np.ndarray, expected: np.ndarray, n_cells: float) -> np.ndarray:
    """Of one batch. Its mix of types can leave many features rare, and then a zero is no surprise."""
    judged = (seen > 0) & (expected > ABSENT_CELLS)
    rarest = np.quantile(seen[judged] / expected[judged], RAREST_SHARE) if judged.any() else 1
    surprise = expected * min(rarest, 1)  # -log of the chance of a zero
    testable = surprise > ABSENT_CELLS
    certain = testable & (seen == 0)
    share = certain.sum() / max(testable.sum(), 1)
    if share < RAREST_SHARE:  # a few of thousands are biology, unless most cells should have them
        return certain & (expected > n_cells / 2)
    # The batch is known to lack this share of the features, so a zero needs only to be less likely than that.
    return (seen == 0) & (surprise > 1 - np.log(share))


class Tally(NamedTuple):
    batches: Design
    #: Per level: its number of cells, and for each feature how many of those have it.
    sizes: np.ndarray
    seen: np.ndarray


def tally_batches(source: Source, found: Scan, design: Design | None, pool: Pool) -> Tally:
    """Cells without batches count as one."""
    if variables := [] if design is None else [own for own in design.variables if own.is_batch]:
        batches = Design.of(variables)
        sizes, seen = over_cells(_seen, [source], [View("gaussian", 0, "binary")], batches, pool)
        return Tally(batches, sizes, seen.toarray())
    batches = Design.of([Variable("all", np.zeros(source.n_cells, int), 1, True)])
    return Tally(batches, np.array([found.n_present]), found.nonzero[None])


def unconnected_levels(seen: np.ndarray) -> np.ndarray:
    """A mask of those that share next to no feature with the largest, nor with any that is tied to it."""
    totals = seen.sum(axis=1)
    tied = (totals == 0) | (np.arange(len(seen)) == totals.argmax())
    while True:
        grown = tied | (seen @ (tied @ seen > 0) > LEAST_DEPTH_SHARE * totals)
        if np.array_equal(grown, tied):
            return ~tied
        tied = grown


def find_absence(tally: Tally, rates: np.ndarray | None = None) -> Absence | None:
    """`rates` are the shares of cells that should have each feature; by default, as in the other batches."""
    batches, sizes, seen = tally
    lacking, coverage = np.zeros(seen.shape, bool), np.ones(seen.shape[1])
    for span in batches.spans:
        total, measured = seen[span].sum(axis=0), np.einsum("l,lj->j", sizes[span], seen[span] > 0)
        for level in range(span.start, span.stop):
            others = (total - seen[level]) / np.maximum(measured - sizes[level] * (seen[level] > 0), 1)
            expected = sizes[level] * (others if rates is None else rates)
            lacking[level] = _beyond_chance(seen[level], expected, sizes[level])
        coverage = np.minimum(
            coverage, 1 - np.einsum("l,lj->j", sizes[span], lacking[span]) / max(sizes[span].sum(), 1)
        )
    return Absence(batches.matrix, lacking, coverage) if lacking.any() else None
