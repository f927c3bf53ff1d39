"""Features that a whole batch lacks, as after an outer join. They are missing there, and not zero.

If e cells of a batch are expected to have a feature, the chance that none does is about exp(-e). A feature
is taken for absent where that is too small for its zeros to be chance.
"""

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

#: A feature is absent from a batch if none of its cells has it, where more than this many should. The chance
#: of that is below one in a million.
ABSENT_CELLS = 15
#: A batch's mix of types can make a feature rarer than elsewhere. This quantile of the ratios of observed to
#: expected cells, over the features that it has, tells how much rarer.
RAREST_QUANTILE = 0.005
#: A feature's ratio counts towards that quantile if more cells than this are expected. Others are too noisy.
FEWEST_EXPECTED_FOR_RATIO = 15
#: If a batch lacks a smaller share of the testable features than this, that may be biology, and not a join.
LEAST_ABSENT_SHARE = 0.005
#: If even shallow cells have more counts than this, a cell with none cannot have been measured.
LEAST_SHALLOW_DEPTH = 15
#: The most sets of features, each absent from the same batches, that are fitted. The rest are regressed.
MAX_ABSENT_SETS = 16
#: Depth is counted on the features that all batches have, if they hold this share of the counts.
LEAST_DEPTH_SHARE = 0.05
#: A batch can be compared with others if more than this share of its non-zeros lies in their features.
LEAST_OVERLAP = 0.05


def _group_features(lacking: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group the features that the same batches lack. Return batches x sets, and each feature's set."""
    sets, set_of_feature = np.unique(lacking, axis=1, return_inverse=True)
    return sets, set_of_feature.ravel()


@dataclass(frozen=True, eq=False)
class Absence:
    """Which batches lack which features of one source."""

    #: Cells x batches: 1 where the cell is in the batch.
    batches: sparse.csr_array
    #: Batches x features: True where the batch lacks the feature.
    lacking: np.ndarray
    #: Per feature: about the share of the source's cells that measured it.
    coverage: np.ndarray

    @property
    def common(self) -> np.ndarray:
        """A mask of the features that no batch lacks."""
        return ~self.lacking.any(axis=0)

    def take(self, columns: np.ndarray | slice) -> Self:
        """Return the absence of some of the features."""
        return replace(self, lacking=self.lacking[:, columns], coverage=self.coverage[columns])

    def measured(self, views: Mapping[str, View]) -> dict[str, View]:
        """Return the views with their weights adjusted for the absent features.

        Each set of features that the same batches lack costs a view. So only the common features, and the
        `MAX_ABSENT_SETS` sets of the greatest total weight, keep their weights. A precision is also scaled
        by the feature's coverage, because zeros that were never measured have made it too large.
        """
        feature_weights = np.asarray(sum(view.weight for view in views.values()))
        _, set_of_feature = _group_features(self.lacking)
        set_weights = np.bincount(set_of_feature, feature_weights)
        heaviest_sets = np.argsort(-set_weights, kind="stable")[:MAX_ABSENT_SETS]
        is_kept = self.common | np.isin(set_of_feature, heaviest_sets)

        adjusted = {}
        for name, view in views.items():
            weight = (view.weight * is_kept).astype(float)
            if view.weight_is_precision:
                weight *= self.coverage
            adjusted[name] = replace(view, weight=weight)
        return adjusted

    def pieces(self, view: View) -> Iterator[View]:
        """Yield a view for each set of features that the same batches lack, without those batches' cells."""
        sets, set_of_feature = _group_features(self.lacking[:, view.selector])
        for k, batch_lacks_set in enumerate(sets.T):
            piece = view.only(set_of_feature == k)
            if batch_lacks_set.any():
                is_measured = self.batches @ batch_lacks_set.astype(float) == 0
                piece = replace(piece, present=is_measured)
            yield piece


def fitted_pieces(view: View, absence: Absence | None) -> list[View]:
    """Return views of the features that have a weight, split by the batches that lack them."""
    if not np.any(view.weight):
        return []
    view = view.only(np.asarray(view.weight) > 0)
    return [view] if absence is None else list(absence.pieces(view))


def depth_features(scan: Scan, absence: Absence | None) -> np.ndarray | None:
    """Return a mask of the features on which a cell's depth is counted, or None for all of them.

    Depths can be compared between batches only on features that all of them have.
    """
    if absence is None:
        return None
    common_counts = scan.sums @ absence.common
    if common_counts < LEAST_DEPTH_SHARE * scan.sums.sum():
        return None
    return absence.common


def _batch_variables(design: Design | None) -> list[Variable]:
    if design is None:
        return []
    return [variable for variable in design.variables if variable.is_batch]


def unmeasured_cells(totals: np.ndarray, design: Design | None) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the cells that lack a modality, and of the cells whose batch has no counts of it.

    A cell without counts lacks the modality if its batch has none, or if even shallow cells have many.
    """
    in_empty_batch = np.zeros(len(totals), bool)
    for variable in _batch_variables(design):
        is_empty_batch = np.bincount(variable.values, totals) == 0
        in_empty_batch |= is_empty_batch[variable.values]
    is_deep = np.quantile(totals[totals > 0], SHALLOW_QUANTILE) > LEAST_SHALLOW_DEPTH
    return (totals == 0) & (in_empty_batch | is_deep), in_empty_batch


class Tally(NamedTuple):
    """How many cells of each batch have each feature."""

    #: The design of the batch variables alone. Each of its terms is one batch.
    batches: Design
    #: Per batch: its number of cells.
    sizes: np.ndarray
    #: Batches x features: the number of cells with a non-zero value.
    seen: np.ndarray


def _tally_chunk(chunk: Chunk) -> tuple[np.ndarray, sparse.csr_array]:
    (table,) = chunk.tables()
    assert table.design is not None
    return table.design.sum(axis=0), table.design.T.tocsr() @ table.values


def tally_batches(source: Source, scan: Scan, design: Design | None, pool: Pool) -> Tally:
    """Count the cells of each batch that have each feature. Without batches, all the cells count as one."""
    variables = _batch_variables(design)
    if not variables:
        one_batch = Variable(name="all", values=np.zeros(source.n_cells, int), n_levels=1, is_batch=True)
        return Tally(Design.of([one_batch]), np.array([scan.n_present]), scan.nonzero[None])
    batches = Design.of(variables)
    sizes, seen = over_cells(_tally_chunk, [source], [View("gaussian", 0, "binary")], batches, pool)
    return Tally(batches, sizes, seen.toarray())


def unconnected_levels(seen: np.ndarray) -> np.ndarray:
    """Return a mask of the batches that no chain of shared features connects with the largest batch.

    `seen` is one batch variable's rows of `Tally.seen`. An empty batch counts as connected.
    """
    totals = seen.sum(axis=1)
    is_connected = totals == 0
    is_connected[totals.argmax()] = True
    while True:
        is_reached_feature = is_connected @ seen > 0
        overlaps = seen @ is_reached_feature > LEAST_OVERLAP * totals
        if not (overlaps & ~is_connected).any():
            return ~is_connected
        is_connected |= overlaps


def _absent_from_batch(seen: np.ndarray, expected: np.ndarray, n_cells: float) -> np.ndarray:
    """Return a mask of the features that one batch of `n_cells` lacks beyond chance.

    `seen` is the number of its cells that have each feature, and `expected` the number that should.
    """
    # The batch's mix of types can leave many features rare, and then a zero is no surprise.
    has_ratio = (seen > 0) & (expected > FEWEST_EXPECTED_FOR_RATIO)
    rarest_ratio = 1
    if has_ratio.any():
        rarest_ratio = min(np.quantile(seen[has_ratio] / expected[has_ratio], RAREST_QUANTILE), 1)
    surprise = expected * rarest_ratio  # minus the log of the chance of a zero

    is_testable = surprise > ABSENT_CELLS
    is_certain = is_testable & (seen == 0)
    absent_share = is_certain.sum() / max(is_testable.sum(), 1)
    if absent_share < LEAST_ABSENT_SHARE:
        # A few among thousands are biology, unless most cells should have them.
        return is_certain & (expected > n_cells / 2)
    # The batch is known to lack this share of the features, so a zero needs only to be less likely than that.
    return (seen == 0) & (surprise > 1 - np.log(absent_share))


def find_absence(tally: Tally, rates: np.ndarray | None = None) -> Absence | None:
    """Return which batches lack which features, or None if no batch lacks any.

    `rates` are the shares of cells that should have each feature. By default they are the shares in those
    of the variable's other batches that have the feature.
    """
    batches, sizes, seen = tally
    lacking = np.zeros(seen.shape, bool)
    coverage = np.ones(seen.shape[1])
    for span in batches.spans:
        # Per feature: the cells that have it, and the cells of the batches in which any does.
        n_seen = seen[span].sum(axis=0)
        n_measured = np.einsum("l,lj->j", sizes[span], seen[span] > 0)
        for batch in range(span.start, span.stop):
            if rates is None:
                n_measured_elsewhere = n_measured - sizes[batch] * (seen[batch] > 0)
                batch_rates = (n_seen - seen[batch]) / np.maximum(n_measured_elsewhere, 1)
            else:
                batch_rates = rates
            lacking[batch] = _absent_from_batch(seen[batch], sizes[batch] * batch_rates, sizes[batch])
        n_lacking = np.einsum("l,lj->j", sizes[span], lacking[span])
        coverage = np.minimum(coverage, 1 - n_lacking / max(sizes[span].sum(), 1))
    if not lacking.any():
        return None
    return Absence(batches.matrix, lacking, coverage)
