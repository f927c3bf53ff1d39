"""One group's shift: the evidence that it has a technical effect, and the estimate of that effect.

The steps and symbols are those of `shifts.py`, which gives the equations and their reasons. Distances are
squared, and in units of the total variance within batches. The thresholds were set on development data.
"""

import numpy as np

from .groupings import Group
from .matching import Comparison, occupied, smooth_step, squared_distances, squared_lengths

#: Two populations are clearly different if they lie further apart than this.
DISTINCT_DISTANCE = 1
#: The agreement of a group's gaps counts beyond this multiple of the squared error of its mean gap.
AGREEMENT_OVER_ERROR = 2.0
#: From about this `doubt` on, a group's coefficients outside the loadings stop counting as evidence.
DISCOUNTED_DOUBT = 1.5
#: A squared technical gap may be this many times as large as the evidence for it.
REACH = 3.0
#: This is added to `variety`, so that a group which shares a single type with the others can still move.
VARIETY_FLOOR = 0.045
#: A population's shift departs from its group's with this many times the variance that its gaps show. Each
#: round closes only a part of a gap, so a stricter prior would stop short.
LOCAL_FREEDOM = 20.0
#: A population's say in another's departure falls by the factor e over this squared distance.
LOCAL_BANDWIDTH = 0.045

# The remaining numbers only set a warning, and move no cell.

#: With more `doubt`, a group differs greatly and repeats few of the others' types: it may be another type.
AMBIGUOUS_DOUBT = 0.75
#: With less `variety`, a group shares only about one type with the other cells.
AMBIGUOUS_VARIETY = 0.15
#: Such a group is named if its mean lies further than this from the other cells' mean.
AMBIGUOUS_OFFSET = 0.09
#: That offset counts beyond this multiple of its squared error, which is two standard errors.
AMBIGUOUS_OFFSET_OVER_ERROR = 4.0


class GroupShift:
    """The shift of one group of cells, which is improved round by round."""

    def __init__(self, group: Group, n_states: int, n_factors: int) -> None:
        self.group = group
        #: a: the gap that all its states share.
        self.common = np.zeros(n_factors, np.float32)
        #: s (a + d_k): its whole shift in each state.
        self.by_state = np.zeros((n_states, n_factors), np.float32)
        #: How far each of its cells has been moved.
        self.by_cell = np.zeros((len(group.cells), n_factors), np.float32)
        #: alpha: the squared length that a technical gap may have. A group with zero is never moved.
        self.variance = 0.0
        #: v: the chance that two of its paired cells are of clearly different types.
        self.variety = 0.0
        #: o trace(S): its difference outside the loadings, times the variance of the types without a partner.
        self.doubt = 0.0
        #: Whether its last step was no longer than the error of its mean shift.
        self.is_settled = False

    def weigh_evidence(self, comparison: Comparison, spanned_share: float) -> None:
        """Set the prior variance of the shift, from a comparison made before the group has moved (step 2).

        `spanned_share` is the number of factors over the number of features.
        """
        sizes, means = comparison.populations
        pairs = comparison.pairs
        errors = comparison.errors

        paired_shares = sizes * pairs.mutual / (sizes @ pairs.mutual)
        distances = squared_distances(means, means) - errors - errors[:, None]
        is_distinct = 1 - smooth_step(distances, DISTINCT_DISTANCE)
        distinct_weights = np.outer(paired_shares, paired_shares) * is_distinct
        self.variety = float(distinct_weights.sum())

        agreement = np.sum(distinct_weights * (pairs.gaps @ pairs.gaps.T))
        agreement -= AGREEMENT_OVER_ERROR * comparison.scatter / (sizes.sum() * self.group.share_of_others)
        from_gaps = (1 + spanned_share) * max(agreement, 0)

        self.doubt = self.group.outside * float(np.trace(pairs.unpaired))
        from_outside = self.group.outside * smooth_step(self.doubt, DISCOUNTED_DOUBT)
        self.variance = REACH * float(from_gaps + from_outside)

    def update(self, comparison: Comparison, *, by_state: bool) -> np.ndarray:
        """Estimate the shift anew (steps 3 and 4), and return how much further each cell has to move.

        Without `by_state`, all states get the common shift.
        """
        sizes, means = comparison.populations
        pairs = comparison.pairs
        share_of_others = np.float32(self.group.share_of_others)
        is_occupied = occupied(comparison.shares.sum(axis=0))

        # The group has closed only its share of each gap, so this restores the gaps before any shift.
        moved = comparison.shares[:, is_occupied].T @ self.by_cell / sizes[:, None]
        gaps = moved / share_of_others + pairs.gaps
        is_plausible = smooth_step(squared_lengths(gaps - self.common) - comparison.errors, self.variance)
        weights = sizes * pairs.mutual * is_plausible

        gaps = self._shrunken(gaps, pairs.unpaired)
        self.common = weights @ gaps / (weights.sum() + 1)
        self.by_state[:] = self.common
        if by_state:
            gaps -= self.common
            self.by_state[is_occupied] += _local_departures(gaps, weights, means + moved, comparison)
        self.by_state *= share_of_others

        steps = comparison.shares @ self.by_state - self.by_cell
        self.by_cell += steps
        # The mean gap of n cells has the squared error scatter / (n s), and the shift is s times the gap.
        self.is_settled = bool(squared_lengths(steps).sum() < comparison.scatter * share_of_others)
        return steps

    def _shrunken(self, gaps: np.ndarray, unpaired: np.ndarray) -> np.ndarray:
        """Shrink the gaps along the directions that lead to types without a partner."""
        tolerance = self.variance * (self.variety + VARIETY_FLOOR)
        penalty = unpaired / (tolerance + 1e-6 * np.trace(unpaired))  # which keeps the inverse well defined
        return gaps @ np.linalg.inv(np.eye(len(penalty)) + penalty).astype(np.float32)

    def is_ambiguous(self, positions: np.ndarray, centre: np.ndarray) -> bool:
        """Return whether the data cannot show if the group's difference is technical or biological.

        That is so if it has much `doubt`, or if it lay clearly off the other cells and shares too few types
        with them to show why. `positions` are those of all cells after the shifts, and `centre` their mean.
        """
        share_of_others = self.group.share_of_others
        unshifted = positions[self.group.cells] + self.by_cell
        squared_offset = np.square(unshifted.mean(axis=0) - centre).sum() / share_of_others**2
        from_sampling = AMBIGUOUS_OFFSET_OVER_ERROR / (len(unshifted) * share_of_others)
        lay_apart = squared_offset > AMBIGUOUS_OFFSET + from_sampling
        shares_one_type = self.variety < AMBIGUOUS_VARIETY
        return bool(self.doubt > AMBIGUOUS_DOUBT or (lay_apart and shares_one_type))


def _local_departures(
    residuals: np.ndarray, weights: np.ndarray, unshifted_means: np.ndarray, comparison: Comparison
) -> np.ndarray:
    """Return each population's departure d_k from the common gap (step 4).

    `residuals` are the shrunken gaps less the common gap.
    """
    excess = squared_lengths(residuals) - comparison.errors
    local_variance = LOCAL_FREEDOM * weights @ excess / (weights.sum() + 1)
    if not local_variance > 0:
        return np.zeros_like(residuals)
    distances = squared_distances(unshifted_means, unshifted_means)
    kernel = np.exp(-np.minimum(distances / LOCAL_BANDWIDTH, 40))  # less would underflow in the products
    local_weights = weights * kernel
    prior_cells = comparison.scatter / local_variance
    return local_weights @ residuals / (local_weights.sum(axis=1, keepdims=True) + prior_cells)
