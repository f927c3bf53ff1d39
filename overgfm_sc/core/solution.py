"""What a solver is told, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._errors import InputError
from .parameters import Parameters

if TYPE_CHECKING:
    from .alignment import Alignment

Method = Literal["variational", "paper"]


def is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


@dataclass(frozen=True)
class Settings:
    method: Method = "variational"
    overdispersion: bool = True
    max_comps: int | None = None
    max_iter: int | None = None
    tol: float | None = None
    seed: int = 0
    #: Called after each pass over the cells.
    tick: Callable[[], object] = lambda: None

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


def draw_seed(random_state: Any, rng: Any) -> int:
    """One seed from either argument, without touching numpy's global generator."""
    source = random_state if rng is None else rng
    if isinstance(source, np.random.RandomState):
        return int(source.randint(2**31))
    if isinstance(source, Integral) and 0 <= int(source) < 2**63:
        return int(source)
    try:
        return int(np.random.default_rng(source).integers(2**31))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The seed is {source!r}. Pass an integer from 0 up, a numpy generator or None."
        ) from error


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
    #: How batch effects were taken from the factors.
    alignment: "Alignment | None" = None
    #: The ratios behind n_comps="svr".
    singular_value_ratios: np.ndarray | None = None
