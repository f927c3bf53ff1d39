"""What follows from each cell's depth: its size factor, its weight, and whether it is a cell at all."""

import numpy as np

from .design import Design

#: Keeps count / size factor within float32, for a cell of which a decontaminator has left next to nothing.
MAX_SIZE_FACTOR = 1e8
#: At this size factor a cell has half the weight of a very deep one. Stored fits name the rule of
#: `depth_weights` and not its numbers, so their projections need this to stay as it is.
HALF_WEIGHT_DEPTH = 0.25
#: No cell weighs less than this. For the sake of stored fits, it too must stay as it is.
LEAST_CELL_WEIGHT = 0.2
#: A shallow cell lies at this quantile of the depths.
SHALLOW_QUANTILE = 0.05

#: A well-filled cell is as deep as the barcodes that, with all shallower ones, hold this share of the counts.
CELL_QUANTILE = 0.75
#: At least this many barcodes are as deep as a well-filled cell, so that a few outliers cannot set its depth.
FEWEST_FULL_CELLS = 30

#: A barcode holds *little* if it has under this share of a well-filled cell's counts, as in Cell Ranger's
#: calling of cells, and is also under the next two limits.
LITTLE_SHARE = 0.1
#: A barcode with this many counts never holds little. This too follows Cell Ranger.
LITTLE_COUNTS = 500
#: A narrow panel sees only a part of a cell's counts, so this many for each gene are not little either.
LITTLE_COUNTS_PER_FEATURE = 1.0

#: A barcode holds *next to nothing* if it has under this share of a well-filled cell's counts, and is also
#: under the next two limits. All three were set on development data.
NOTHING_SHARE = 0.02
#: A barcode with this many counts holds more than next to nothing.
NOTHING_COUNTS = 100
#: In a narrow panel, a count in every ten genes is more than next to nothing.
NOTHING_COUNTS_PER_FEATURE = 0.1

#: A matrix is unfiltered if more than this share of its barcodes hold little. The filtered RNA, ATAC and
#: imaging data of the benchmarks reach 13%.
UNFILTERED_LITTLE_SHARE = 0.5
#: It is also unfiltered if more than this share hold next to nothing. The same data reach 0.3%.
UNFILTERED_NOTHING_SHARE = 0.05
#: Antibodies alone are weak evidence, so then most barcodes must hold next to nothing.
UNFILTERED_PROTEIN_SHARE = 0.5
#: Fewer near-empty barcodes than this are fitted like any cell. It was set on development data.
FEWEST_DROPLETS = 50


def median_depth(depths: np.ndarray) -> float:
    """Return the median depth of the cells that have any counts, or 1 if none has."""
    return float(np.median(depths[depths > 0])) if depths.any() else 1.0


def size_factors(depths: np.ndarray, median: float) -> np.ndarray:
    """Return each cell's size factor, s = depth / median.

    An empty cell is given the least depth of any other, so that its log is finite.
    """
    least_depth = depths[depths > 0].min() if depths.any() else median
    return np.clip(np.maximum(depths, least_depth) / median, 1 / MAX_SIZE_FACTOR, MAX_SIZE_FACTOR)


def depth_weights(size: np.ndarray) -> np.ndarray:
    """Return the cells' weights in a Gaussian view, from their size factors s.

    The weight is (1 + h) s / (s + h), with h = `HALF_WEIGHT_DEPTH`, and at least `LEAST_CELL_WEIGHT`. It is
    the inverse of a variance that has a constant term and a term of sampling noise in 1 / s, scaled to be 1
    for a cell of median depth. Shallow cells are noisier, and so weigh less.
    """
    weights = (1 + HALF_WEIGHT_DEPTH) * size / (size + HALF_WEIGHT_DEPTH)
    return np.maximum(weights, LEAST_CELL_WEIGHT).astype(np.float32)


def _full_cell_depth(totals: np.ndarray) -> float:
    """Return the depth of a well-filled cell among barcodes with these totals.

    It is a quantile in which barcodes weigh by their counts, so empty ones hardly matter, however many.
    """
    ordered = np.sort(totals)
    quantile_rank = np.searchsorted(np.cumsum(ordered), CELL_QUANTILE * ordered.sum())
    highest_rank = max(len(ordered) - FEWEST_FULL_CELLS, 0)
    return float(min(ordered[quantile_rank], ordered[highest_rank]))


def _full_depths_by_batch(totals: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """Return, for each barcode, the depth of a well-filled cell of its batch."""
    full_depths = np.zeros(len(totals))
    order = np.argsort(batches, kind="stable")
    batch_ends = np.cumsum(np.bincount(batches))
    for members in np.split(order, batch_ends[:-1]):
        if len(members):
            full_depths[members] = _full_cell_depth(totals[members])
    return full_depths


def _crossed_batches(n_barcodes: int, design: Design | None) -> np.ndarray:
    """Return a code for each barcode's combination of levels in all the batch columns."""
    batches = np.zeros(n_barcodes, int)
    if design is None:
        return batches
    for variable in design.variables:
        if variable.is_batch:
            _, batches = np.unique(batches * variable.width + variable.values, return_inverse=True)
    return batches


def _shallow_barcodes(
    totals: np.ndarray, batches: np.ndarray, n_features: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the barcodes that hold little of one modality, and that hold next to nothing of it."""
    full_depths = _full_depths_by_batch(totals, batches)
    little_cap = min(LITTLE_COUNTS, LITTLE_COUNTS_PER_FEATURE * n_features)
    nothing_cap = min(NOTHING_COUNTS, NOTHING_COUNTS_PER_FEATURE * n_features)
    has_little = totals < np.minimum(LITTLE_SHARE * full_depths, little_cap)
    has_nothing = totals < np.minimum(NOTHING_SHARE * full_depths, nothing_cap)
    # A batch without any counts has a limit of zero, which no total is below.
    is_empty = totals == 0
    return has_little | is_empty, has_nothing | is_empty


def near_empty_barcodes(
    totals: np.ndarray, widths: np.ndarray, is_protein: np.ndarray, listed: np.ndarray, design: Design | None
) -> np.ndarray | None:
    """Return a mask of the near-empty barcodes, or None unless there are more than a filtered matrix has.

    `totals` is modalities x barcodes, and `widths` holds each modality's number of features. Only barcodes
    under the mask `listed` can be near-empty, and they must hold little in every modality. Antibodies fill
    even an empty droplet, so they are asked only about barcodes that have no other counts.
    """
    batches = _crossed_batches(len(listed), design)
    has_other_counts = totals[~is_protein].any(axis=0)
    little_in_all = listed.copy()
    nothing_in_all = listed.copy()
    for k, modality_totals in enumerate(totals):
        # The limits per feature do not hold for antibodies, of which an empty droplet has many counts.
        n_features = np.inf if is_protein[k] else widths[k]
        has_little, has_nothing = _shallow_barcodes(modality_totals, batches, n_features)
        if is_protein[k]:
            has_little |= has_other_counts
            has_nothing |= has_other_counts
        little_in_all &= has_little
        nothing_in_all &= has_nothing

    little_share = little_in_all.mean()
    nothing_share = nothing_in_all.mean()
    if is_protein.all():
        is_unfiltered = nothing_share > UNFILTERED_PROTEIN_SHARE
    else:
        is_unfiltered = little_share > UNFILTERED_LITTLE_SHARE or nothing_share > UNFILTERED_NOTHING_SHARE
    n_cells_left = (listed & ~little_in_all).sum()
    if is_unfiltered and little_in_all.sum() >= FEWEST_DROPLETS and n_cells_left > 1:
        return little_in_all
    return None
