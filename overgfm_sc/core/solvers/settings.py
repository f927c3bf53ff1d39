"""What a solver is told."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np

from ..._errors import InputError
from ..data.arguments import is_count

Method = Literal["variational", "paper"]
#: As many factors as people take from PCA.
DEFAULT_COMPS = 30


@dataclass(frozen=True)
class Settings:
    """The options of `og.fit` and `og.tl.overgfm` that reach the solver, checked. None takes a default."""

    method: Method = "variational"
    overdispersion: bool = True
    #: The size of the trial fit of a rule for the number of factors: the user's `q_max`.
    max_comps: int | None = None
    max_iter: int | None = None
    tol: float | None = None
    seed: int = 0

    @property
    def is_algorithm_1(self) -> bool:
        """Algorithm 1 divides by lambda, so the paper's plain GFM goes to the default's optimiser."""
        return self.method == "paper" and self.overdispersion

    def __post_init__(self) -> None:
        if self.method not in ("variational", "paper"):
            raise InputError(f"`method` is {self.method!r}. Choose 'variational' or 'paper'.")
        for name, value in {"max_iter": self.max_iter, "q_max": self.max_comps}.items():
            if value is not None and not is_count(value):
                raise InputError(f"`{name}` is {value!r}. Pass a positive integer, or None for the default.")
        if self.tol is not None and not (isinstance(self.tol, Real) and 0 <= self.tol < np.inf):
            raise InputError(f"`tol` is {self.tol!r}. Pass a number from 0 up, or None for the default.")
