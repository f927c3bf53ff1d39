"""Signs that fractional values were made by transforming counts, and are not estimates of counts.

alevin, RSEM and SoupX give fractions that can be fitted as counts. Normalising, logs, roots and scaling give
fractions that cannot. Each function here looks for one trace of such a transform, in a sample of cells whose
stored values are all positive.

The comment on a threshold says what it is for. Its value was set on development data, and
`tests/core/data/test_count_check.py` holds the real matrices and the transforms that must be told apart.
"""

import numpy as np
from scipy import sparse

#: Fewer rows than this may agree by chance, in their totals or in repeating a value.
FEWEST_ROWS = 5

#: A normaliser leaves the cells' totals equal to within this share, which allows for rounding.
TOTAL_TOLERANCE = 1e-3
#: More than this share of the cells must have that total, which allows for a few odd cells.
SAME_TOTAL_SHARE = 0.8

#: No logarithm of a count is larger.
MAX_LOG = 25
#: Counts are commonly logged to one of these bases.
LOG_BASES = (np.e, 2, 10)
#: A transform and its inverse bring an integer back to within this share of itself.
INTEGER_TOLERANCE = 1e-4
#: Fewer values than this may all turn into integers by chance.
FEWEST_TO_INVERT = 20
#: The tolerance is relative, so any large square passes for an integer. Some root must be below this.
SMALL_ROOT = 10

#: alevin leaves more than this share of the counts as integers.
INTEGER_SHARE = 0.25
#: SoupX takes less than this from a typical count, which then lies just below an integer.
SMALL_CORRECTION = 0.2
#: It does so for more than this share of the counts.
CORRECTED_SHARE = 0.6

#: A row needs this many non-zeros for a repeat among them to mean anything.
FEWEST_IN_ROW = 4
#: At most this many rows are searched for repeats, which bounds the time when the rows are features.
MOST_SEARCHED_ROWS = 256
#: Repeats are a sign if more than this share of the searched rows have them.
REPEATING_ROW_SHARE = 0.5
#: Values that agree to this share are the same but for the rounding of float32.
SAME_VALUE_TOLERANCE = 1e-6
#: A row repeats its minimum if more than one in this many of its non-zeros have that value.
VALUES_PER_MINIMUM = 50
#: Ratios whose logs agree to this many decimals are the same.
RATIO_DECIMALS = 5
#: Two cells repeat a ratio if more than one in this many of their common features have it.
FEATURES_PER_RATIO = 20

#: A feature that fewer than this share of the cells have is so rare that its counts are mostly 1.
RARE_FEATURE_SHARE = 0.25
#: The rare features must have this many values in all for their share of ones to be judged.
FEWEST_RARE_VALUES = 100
#: An estimate of a count of 1 lies within this of 1.
NEAR_ONE = 0.6
#: In counts, at least this share of the rare features' values are near 1.
LEAST_SHARE_OF_ONES = 0.35

#: Cells' totals of reads have more than this standard deviation in logs. A normaliser leaves less.
READ_DEPTH_SPREAD = 0.3
#: A typical cell's smallest count of reads is below this.
LEAST_READS = 5

#: The trend of values with prevalence is fitted to the features that fewer than this share of the cells have.
TREND_FEATURE_SHARE = 0.5
#: The trend needs this many values.
FEWEST_TREND_VALUES = 200
#: It also needs log prevalences with this standard deviation, or else its slope is noise.
LEAST_PREVALENCE_SPREAD = 0.3
#: A slope below this is a sign. Counts have a positive slope, and TF-IDF has about -1.
FALLING_SLOPE = -0.3

#: Variances and numbers of zeros are too noisy to judge in fewer cells than this.
FEWEST_CELLS_FOR_NOISE = 20
#: Poisson noise has a variance of 1 times the mean. Estimated counts keep at least this much.
LEAST_VARIANCE_TO_MEAN = 0.4
#: Counts do not have this many times fewer zeros than Poisson noise gives.
ZERO_SHORTFALL = 3
#: This many more zeros may be lacking by chance, which matters where few are expected.
ZERO_MARGIN = 10


def have_one_total(totals: np.ndarray, tolerance: float) -> bool:
    """Return whether nearly all cells have the median total, to within the share `tolerance` of it."""
    if len(totals) < FEWEST_ROWS:
        return False
    median = np.median(totals)
    is_close = np.abs(totals - median) <= tolerance * median
    return bool(is_close.mean() > SAME_TOTAL_SHARE)


def _are_integers(values: np.ndarray) -> bool:
    """Return whether all values are integers, but for the rounding of a transform and its inverse."""
    return bool((np.abs(values - np.round(values)) <= INTEGER_TOLERANCE * values).all())


def _with_logs_undone(rows: sparse.csr_array) -> list[sparse.csr_array]:
    """Return base^x - 1 for each common base, or nothing if the values x are too large to be logs."""
    if rows.data.max() >= MAX_LOG:
        return []
    return [(rows * np.log(base)).expm1() for base in LOG_BASES]


def _look_like_estimates(rows: sparse.csr_array) -> bool:
    """Return whether many values are integers, as alevin leaves them, or just below, as SoupX does."""
    # Clipping gives many values the maximum, so that is no evidence, unless it may be a count of 1.
    unclipped = rows.data[rows.data < max(rows.data.max(), 2)]
    gaps_to_next_integer = -unclipped % 1
    n_integers = np.sum(gaps_to_next_integer == 0)
    n_just_below = np.sum(gaps_to_next_integer < SMALL_CORRECTION)
    return bool(n_integers > INTEGER_SHARE * rows.nnz or n_just_below > CORRECTED_SHARE * rows.nnz)


def _nonzeros_by_row(matrix: sparse.csr_array) -> list[np.ndarray]:
    """Return the non-zeros of each of an evenly spaced sample of the rows that have enough to compare."""
    filled_rows = np.flatnonzero(np.diff(matrix.indptr) >= FEWEST_IN_ROW)
    step = len(filled_rows) // MOST_SEARCHED_ROWS + 1
    return [matrix.data[matrix.indptr[i] : matrix.indptr[i + 1]] for i in filled_rows[::step]]


def _most_rows_repeat(has_repeats: list[bool]) -> bool:
    return len(has_repeats) >= FEWEST_ROWS and bool(np.mean(has_repeats) > REPEATING_ROW_SHARE)


def _repeat_their_minimum(matrix: sparse.csr_array) -> bool:
    """Return whether most rows repeat their smallest non-zero value.

    Most non-zero counts are 1, and a transform that treats a row's entries alike gives them all one value.
    """
    has_repeats = []
    for values in _nonzeros_by_row(matrix):
        n_smallest = np.sum(values <= values.min() * (1 + SAME_VALUE_TOLERANCE))
        has_repeats.append(bool(n_smallest > max(1, len(values) / VALUES_PER_MINIMUM)))
    return _most_rows_repeat(has_repeats)


def _repeat_a_ratio(rows: sparse.csr_array) -> bool:
    """Return whether most pairs of consecutive cells have one ratio in many features.

    Counts c that were scaled by cell and by feature are x_ij = a_i b_j c_ij. Cells i and k then have the
    ratio x_ij / x_kj = a_i / a_k in every feature j in which their counts are equal.
    """
    ratios = rows[:-1].multiply(rows[1:].power(-1))
    has_repeats = []
    for pair_ratios in _nonzeros_by_row(ratios):
        _, frequencies = np.unique(np.round(np.log(pair_ratios), RATIO_DECIMALS), return_counts=True)
        has_repeats.append(bool(frequencies.max() > max(1, len(pair_ratios) / FEATURES_PER_RATIO)))
    return _most_rows_repeat(has_repeats)


def _prevalences(rows: sparse.csr_array) -> np.ndarray:
    """Return, for each stored value, the number of cells that have its feature."""
    return np.bincount(rows.indices)[rows.indices]


def _lack_ones(rows: sparse.csr_array) -> bool:
    """Return whether the values of rare features are seldom near 1, as their counts mostly would be."""
    rare_values = rows.data[_prevalences(rows) < RARE_FEATURE_SHARE * rows.shape[0]]
    if len(rare_values) < FEWEST_RARE_VALUES:
        return False
    return bool(np.mean(np.abs(rare_values - 1) < NEAR_ONE) < LEAST_SHARE_OF_ONES)


def _look_like_reads(rows: sparse.csr_array) -> bool:
    """Return whether the values run from about 1 to more than logs do, in cells of unequal depth."""
    cell_minima = np.minimum.reduceat(rows.data, rows.indptr[:-1])
    has_wide_range = np.median(cell_minima) < LEAST_READS and rows.data.max() > MAX_LOG
    log_totals = np.log(rows.sum(axis=1))
    return bool(has_wide_range and log_totals.std() > READ_DEPTH_SPREAD)


def _favour_rare_features(rows: sparse.csr_array) -> bool:
    """Return whether values fall as more cells have their feature, as under TF-IDF and scaling.

    The trend is the least-squares slope of log(value) on log(prevalence). In counts it rises.
    """
    prevalences = _prevalences(rows)
    in_trend = prevalences < TREND_FEATURE_SHARE * rows.shape[0]
    if in_trend.sum() < FEWEST_TREND_VALUES:
        return False
    log_prevalences = np.log(prevalences[in_trend])
    if log_prevalences.std() < LEAST_PREVALENCE_SPREAD:
        return False
    slope, _ = np.polyfit(log_prevalences, np.log(rows.data[in_trend]), 1)
    return bool(slope < FALLING_SLOPE)


def _lack_poisson_noise(rows: sparse.csr_array) -> bool:
    """Return whether the features have far less variance, or far fewer zeros, than counts can have.

    Poisson counts of mean m have the variance m, and a share exp(-m) of zeros. Differences between the cells
    can only raise both.
    """
    n_cells, n_features = rows.shape
    if n_cells < FEWEST_CELLS_FOR_NOISE:
        return False
    means = rows.mean(axis=0)
    variances = rows.power(2).mean(axis=0) - means**2
    lacks_variance = variances.sum() < LEAST_VARIANCE_TO_MEAN * means.sum()
    n_zeros = n_cells * n_features - rows.nnz
    n_poisson_zeros = n_cells * np.exp(-means).sum()
    lacks_zeros = n_zeros < n_poisson_zeros / ZERO_SHORTFALL - ZERO_MARGIN
    return bool(lacks_variance or lacks_zeros)


def objection_to_fractions(rows: sparse.csr_array) -> str | None:
    """Return what cells with fractional values look like instead of counts, or None if they may be counts.

    The words follow the matrix's name in a message.
    """
    # First come the transforms that can be recognised exactly, by their totals or by undoing them.
    unlogged = _with_logs_undone(rows)
    if have_one_total(rows.sum(axis=1), TOTAL_TOLERANCE):
        return "has the same total in each cell, as normalised data does"
    if any(have_one_total(linear.sum(axis=1), TOTAL_TOLERANCE) for linear in unlogged):
        return "looks log-normalised"
    if rows.nnz >= FEWEST_TO_INVERT and not _are_integers(rows.data):
        if any(_are_integers(linear.data) for linear in unlogged):
            return "looks log-transformed"
        if rows.data.min() < SMALL_ROOT and _are_integers(rows.data**2):
            return "looks like square roots"

    # The remaining signs are weaker, and estimated counts can show them too.
    if _look_like_estimates(rows):
        return None
    if _repeat_their_minimum(rows):
        return "looks log-normalised" if unlogged else "looks normalised"
    if _repeat_their_minimum(rows.T.tocsr()):
        return "looks scaled feature by feature"
    if (
        _favour_rare_features(rows)
        or _lack_poisson_noise(rows)
        or (_lack_ones(rows) and not _look_like_reads(rows))  # one molecule gives many reads
        or any(_repeat_a_ratio(matrix) for matrix in [rows, *unlogged])
    ):
        return "looks transformed, as by TPM, TF-IDF or CLR"
    return None
