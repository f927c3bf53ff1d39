"""What follows from each cell's depth: its size factor, its weight, and whether it is a cell at all."""

import numpy as np

from .design import Design

#: Keeps count / size factor within float32, for a cell of which a decontaminator has left next to nothing.
MAX_SIZE_FACTOR = 1e8
#: At the first size factor a cell has half the weight of a very deep one. No cell weighs less than the
#: second number. Stored fits name this rule, so their projections need both to stay.
HALF_WEIGHT_DEPTH, LEAST_CELL_WEIGHT = 0.25, 0.2
#: The quantile of the depths at which a shallow cell lies.
SHALLOW_QUANTILE = 0.05
#: A well-filled cell lies at this quantile of the counts, and at least so many barcodes are as deep.
CELL_QUANTILE, FEWEST_FULL_CELLS = 0.75, 30
#: A barcode holds little, or next to nothing, below both this share of such a cell's counts and this number.
#: The first pair follows Cell Ranger's calling of cells.
LITTLE, NEXT_TO_NOTHING = (0.1, 500), (0.02, 100)
#: A matrix is unfiltered if most barcodes hold little, or this share next to nothing; and there are so many.
#: The filtered RNA, ATAC and imaging data of the benchmarks reach 13% and 0.3%.
DROPLET_SHARE, FEWEST_DROPLETS = 0.05, 50


def median_depth(depths: np.ndarray) -> float:
    return float(np.median(depths[depths > 0])) if depths.any() else 1.0


def size_factors(depths: np.ndarray, median: float) -> np.ndarray:
    """An empty cell is given the least depth of any other, so that its log is finite."""
    least = depths[depths > 0].min() if depths.any() else median
    return np.clip(np.maximum(depths, least) / median, 1 / MAX_SIZE_FACTOR, MAX_SIZE_FACTOR)


def depth_weights(size: np.ndarray) -> np.ndarray:
    """Cells' weights in a Gaussian view: 1 at the median depth, and less for shallow, noisy cells."""
    weights = (1 + HALF_WEIGHT_DEPTH) * size / (size + HALF_WEIGHT_DEPTH)
    return np.maximum(weights, LEAST_CELL_WEIGHT).astype(np.float32)


def _cell_depth(totals: np.ndarray) -> float:
    """That of a well-filled cell. Barcodes weigh by their counts, so empty ones hardly matter."""
    ordered = np.sort(totals)
    weighted = ordered[np.searchsorted(np.cumsum(ordered), CELL_QUANTILE * ordered.sum())]
    return float(min(weighted, ordered[max(len(ordered) - FEWEST_FULL_CELLS, 0)]))


def _shallow(totals: np.ndarray, batches: np.ndarray, ceiling: float) -> np.ndarray:
    """Two masks, of the barcodes that hold little and next to nothing beside their batch's cells."""
    depths = np.zeros(len(totals))
    for members in np.split(np.argsort(batches, kind="stable"), np.cumsum(np.bincount(batches))[:-1]):
        depths[members] = _cell_depth(totals[members]) if len(members) else 0
    # Few genes hold only a part of a cell's counts, so next to nothing is then a count in ten genes.
    limits = (LITTLE, ceiling), (NEXT_TO_NOTHING, ceiling * LITTLE[0])
    return np.array(
        [
            (totals < np.minimum(share * depths, min(most, top))) | (totals == 0)
            for (share, most), top in limits
        ]
    )


def near_empty_barcodes(
    totals: np.ndarray, widths: np.ndarray, is_protein: np.ndarray, listed: np.ndarray, design: Design | None
) -> np.ndarray | None:
    """A mask of them among the `listed` ones; None unless there are more than a filtered matrix has.

    `totals` is modalities x barcodes. A barcode must be near-empty in every modality. Antibodies fill even an
    empty droplet, so they speak only for barcodes that have nothing else, and alone only if most are empty.
    """
    batches = np.zeros(len(listed), int)
    for variable in [] if design is None else design.variables:
        if variable.is_batch:
            batches = np.unique(batches * variable.width + variable.values, return_inverse=True)[1]
    # With a count for each gene, a barcode is not empty, however deep the others are.
    ceilings = np.where(is_protein, np.inf, widths)
    shallow = np.array([_shallow(own, batches, most) for own, most in zip(totals, ceilings, strict=True)])
    shallow[is_protein] |= totals[~is_protein].any(axis=0)
    little, nothing = np.logical_and.reduce(shallow) & listed
    if is_protein.all():
        is_unfiltered = nothing.mean() > 0.5
    else:
        is_unfiltered = little.mean() > 0.5 or nothing.mean() > DROPLET_SHARE
    return (
        little if is_unfiltered and little.sum() >= FEWEST_DROPLETS and (listed & ~little).sum() > 1 else None
    )
