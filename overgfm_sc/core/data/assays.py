"""Tell an assay from its counts, and choose the views that suit it.

The thresholds were set on development data.
"""

from typing import Literal

import numpy as np

from .scan import Scan

#: "other" is for values that are not counts.
Assay = Literal["RNA", "ATAC", "protein", "other"]

#: An antibody panel has at most this many features.
PROTEIN_WIDTH = 400
#: Antibodies bind everywhere a little, so more than this share of a panel's entries is not zero.
PROTEIN_DENSITY = 0.6
#: The mean of an antibody panel's non-zeros is above this. Imaging panels of RNA stay below it.
PROTEIN_MEAN_COUNT = 12.0

#: Among the features' total counts, this quantile stands for the most abundant features.
TOP_QUANTILE = 0.999
#: This quantile stands for the well-covered features, with which the most abundant are compared.
COVERED_QUANTILE = 0.9
#: A peak lies on two chromosomes, so none gathers counts as an abundant gene does. For peaks, the ratio of
#: the two quantiles is under this. For genes it is 13 to 110.
PEAK_UNEVENNESS = 12.0
#: Fewer features than this are not taken for peaks, however even they are.
FEWEST_PEAKS = 5000
#: The mean of the non-zeros of peaks is under this, where fragments were counted.
PEAK_MEAN_COUNT = 1.3
#: From this many even features on, the looser limit `MANY_PEAKS_MEAN_COUNT` holds.
MANY_PEAKS = 25_000
#: This leaves room for counts of reads, whose mean is twice that of fragments.
MANY_PEAKS_MEAN_COUNT = 4.0

#: Log ratios cost a dimension, which a panel of fewer antibodies cannot spare.
FEWEST_FOR_RATIOS = 5


def assay_of_counts(scan: Scan) -> Assay:
    """Guess the assay from the counts alone.

    Binary data is ATAC. A narrow, dense panel of high counts is protein. Many features with low counts, of
    which none stands out, are ATAC. All else is RNA.
    """
    if scan.high.max() <= 1:
        return "ATAC"
    feature_sums = scan.sums[scan.nonzero > 0]
    n_features = len(feature_sums)
    n_nonzero = scan.nonzero.sum()
    density = n_nonzero / (n_features * scan.n_present)
    mean_count = feature_sums.sum() / n_nonzero
    if n_features <= PROTEIN_WIDTH and density > PROTEIN_DENSITY:
        return "protein" if mean_count > PROTEIN_MEAN_COUNT else "RNA"

    top_sum = np.quantile(feature_sums, TOP_QUANTILE)
    covered_sum = np.quantile(feature_sums, COVERED_QUANTILE)
    is_even = top_sum < PEAK_UNEVENNESS * covered_sum
    mean_limit = MANY_PEAKS_MEAN_COUNT if n_features >= MANY_PEAKS else PEAK_MEAN_COUNT
    if is_even and n_features >= FEWEST_PEAKS and mean_count < mean_limit:
        return "ATAC"
    return "RNA"


def default_views(assay: Assay, scan: Scan, *, alone: bool, method: str) -> tuple[list[str], list[str]]:
    """Return the views that get loadings, and those of them that are fitted.

    The first view is the one that plots and tables show by default. `alone` is true for a plain AnnData.
    """
    if assay == "ATAC" and not alone:
        views = ["binary", "lognorm", "counts"]
    elif assay == "protein" and not alone:
        views = ["counts", "lognorm", "binary"]
    else:
        views = ["lognorm", "counts", "binary"]

    if method == "paper":
        if assay in ("ATAC", "protein") and not alone:
            views = views[:1]
        return views, views
    if assay == "RNA":
        return [*views, "norm"], [*views, "norm"]
    if assay == "ATAC":
        # A count view would visit every zero, and adds nothing to so sparse a Gaussian one.
        return [*views, "norm"], ["lognorm"]
    n_varying = np.sum(scan.low < scan.high)
    log_view = "clr" if n_varying >= FEWEST_FOR_RATIOS else "log1p"
    return [*views, log_view, "norm"], [*views, log_view]
