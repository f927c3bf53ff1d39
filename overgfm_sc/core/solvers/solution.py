"""What a solver returns."""

from dataclasses import dataclass

import numpy as np

from ..._errors import warn
from ..likelihood.parameters import Parameters
from .ascent import MAX_ITER
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit in the solver's basis, in which the factors' prior is centred and diagonal."""

    factors: np.ndarray
    parameters: Parameters
    #: Per factor: the precision of that prior.
    cell_precision: np.ndarray
    #: Per row of the parameters: the mean over cells of the bound's curvature in z.
    curvature: np.ndarray
    objective: list[float]
    converged: bool
    #: The mean over cells of the bound's gradient in the loadings, which their shrinkage balances. None if
    #: nothing is shrunk.
    score: np.ndarray | None = None

    def warn_if_stopped(self, settings: Settings) -> None:
        if self.converged:
            return
        n_iter = len(self.objective) - 1
        if n_iter >= (settings.max_iter or MAX_ITER):
            warn(f"The fit stopped at max_iter={n_iter} before it converged. Raise `max_iter` or `tol`.")
        else:
            warn(
                f"The fit stopped after {n_iter} iterations, before it converged, because no step raised its "
                "objective. Look for extreme values or offsets, and rescale or remove them."
            )
