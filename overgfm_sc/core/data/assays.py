"""Tell an assay from its counts, and the views that suit it."""

from typing import Literal

import numpy as np

from .scan import Scan

#: "other" is for values that are not counts.
Assay = Literal["RNA", "ATAC", "protein", "other"]

#: Antibodies bind everywhere a little: a panel has at most this many, this share of its entries is not zero,
#: and their mean is above the third number. Imaging panels stay below it.
PROTEIN_WIDTH, PROTEIN_DENSITY, PROTEIN_MEAN_COUNT = 400, 0.6, 12.0
#: A peak lies on two chromosomes, so none gathers counts as an abundant gene does. The top thousandth of
#: peaks has under this many times the counts of the top tenth; genes have 13 to 110.
PEAK_UNEVENNESS = 12.0
#: Even features are peaks from this many on, if the mean of their non-zeros is under the second number.
#: Reads in place of fragments double that mean.
PEAK_WIDTHS = (5000, 1.3), (25_000, 4.0)
#: Log ratios cost a dimension, which a panel of fewer antibodies cannot spare.
FEWEST_FOR_RATIOS = 5


def assay_of_counts(found: Scan) -> Assay:
    if found.high.max() <= 1:
        return "ATAC"
    sums, n_nonzero = found.sums[found.nonzero > 0], found.nonzero.sum()
    density, mean_count = n_nonzero / (len(sums) * found.n_present), sums.sum() / n_nonzero
    if len(sums) <= PROTEIN_WIDTH and density > PROTEIN_DENSITY:
        return "protein" if mean_count > PROTEIN_MEAN_COUNT else "RNA"
    is_even = np.quantile(sums, 0.999) < PEAK_UNEVENNESS * np.quantile(sums, 0.9)
    is_wide = any(len(sums) >= width and mean_count < most for width, most in PEAK_WIDTHS)
    return "ATAC" if is_even and is_wide else "RNA"


def default_views(assay: Assay, found: Scan, *, alone: bool, method: str) -> tuple[list[str], list[str]]:
    """The views that get loadings, and those of them that are fitted. `alone` is for a plain AnnData."""
    # The first is the one that plots and tables show by default.
    first = [] if alone else {"ATAC": ["binary"], "protein": ["counts"]}.get(assay, [])
    views = list(dict.fromkeys([*first, "lognorm", "counts", "binary"]))
    if method == "paper":
        return first or views, first or views
    if assay == "ATAC":  # a count view would visit every zero, and adds nothing to so sparse a Gaussian one
        return [*views, "norm"], ["lognorm"]
    logs = "clr" if np.sum(found.low < found.high) >= FEWEST_FOR_RATIOS else "log1p"
    return ([*views, "norm"],) * 2 if assay == "RNA" else ([*views, logs, "norm"], [*views, logs])
