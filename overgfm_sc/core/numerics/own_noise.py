"""The part of a covariance matrix that is each feature's own noise.

Noise adds to the diagonal of a covariance matrix C. Where it is uneven, a noisy feature alone can outrank a
weak axis that many features share, however many cells there are. HeteroPCA (Zhang, Cai and Wu, 2022) takes
the axes from C - D, where D is what the current axes leave unexplained of the diagonal, and repeats that.

Several rows of C can be transforms of one feature, which share its noise. If n holds the square roots of what
is unexplained in those rows, then their block of D is n n'.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse


class OwnNoise(NamedTuple):
    #: The diagonal of C, with zero for a row whose noise is to stay.
    variances: np.ndarray
    #: For each row of C: the number of its feature.
    features: np.ndarray

    def root(self, explained: np.ndarray | float) -> sparse.csr_array:
        """Return R, of features x rows, such that D = R' R. `explained` is the diagonal of V Theta V'."""
        deviations = np.sqrt(np.maximum(self.variances - explained, 0)).astype(np.float32)
        return sparse.csr_array((deviations, (self.features, np.arange(len(deviations)))))
