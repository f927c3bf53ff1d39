"""What a solver returns."""

from dataclasses import dataclass

import numpy as np

from ..._errors import warn
from ..likelihood.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit in the solver's own basis, in which the factors' prior is centred and diagonal."""

    factors: np.ndarray
    parameters: Parameters
    cell_precision: np.ndarray
    #: Per row of the parameters: the mean over cells of the bound's curvature in z.
    curvature: np.ndarray
    objective: list[float]
    converged: bool
    #: The bound's gradient in the loadings, which their shrinkage balances. None if nothing is shrunk.
    score: np.ndarray | None = None

    def warn_if_stopped(self) -> None:
        if not self.converged:
            warn(
                f"The fit stopped at max_iter={len(self.objective) - 1} before it converged. "
                "Raise `max_iter` or `tol`."
            )
