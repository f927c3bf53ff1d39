"""Which factors and features of a fit to draw."""

from typing import Any

import numpy as np

from ..._adapter.modalities import listing
from ..._adapter.stored.slots import StoredView
from ..._errors import InputError
from ...core.data.arguments import is_count


def factor_numbers(chosen: Any, n_comps: int, default: int) -> list[int]:
    """Numbers counted from 1; by default the first `default`."""
    if chosen is None:
        return list(range(1, min(default, n_comps) + 1))
    numbers = list(chosen) if np.iterable(chosen) else [chosen]
    if not numbers or not all(is_count(number) and number <= n_comps for number in numbers):
        hint = " Names need programs=True." * any(isinstance(number, str) for number in numbers)
        raise InputError(f"`factors` is {chosen!r}. Pass one or more numbers from 1 to {n_comps}.{hint}")
    return [int(number) for number in numbers]


def is_single(chosen: object) -> bool:
    return isinstance(chosen, str) or not (chosen is None or np.iterable(chosen))


def program_numbers(chosen: Any, names: list[str], default: int, argument: str = "factors") -> list[int]:
    """As `factor_numbers`, from names too."""
    if chosen is None:
        return factor_numbers(None, len(names), default)
    given = [chosen] if is_single(chosen) else list(chosen)
    numbers = [names.index(own) + 1 if isinstance(own, str) and own in names else own for own in given]
    if not numbers or not all(is_count(number) and number <= len(names) for number in numbers):
        raise InputError(
            f"`{argument}` is {chosen!r}. Pass numbers from 1 to {len(names)}, or names among "
            f"{listing(names)}."
        )
    return [int(number) for number in numbers]


def require_features(*views: StoredView) -> None:
    if not any(len(view.columns) for view in views):
        raise InputError("None of the fitted features is left in this object. Plot it before subsetting.")
