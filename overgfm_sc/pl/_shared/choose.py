"""Reading and checking which factors and programs of a fit to draw."""

from typing import Any

import numpy as np

from ..._adapter.modalities import listing
from ..._errors import InputError
from ...core.data.arguments import is_count


def factor_numbers(chosen: Any, n_comps: int, n_default: int) -> list[int]:
    """Return the numbers of the chosen factors, counted from 1.

    `chosen` is one number, several, or None for the first `n_default`.
    """
    if chosen is None:
        return _first_numbers(min(n_default, n_comps))
    numbers = list(chosen) if np.iterable(chosen) else [chosen]
    if not _are_valid(numbers, n_comps):
        message = f"`factors` is {chosen!r}. Pass one or more numbers from 1 to {n_comps}."
        if any(isinstance(number, str) for number in numbers):
            message += " Names need programs=True."
        raise InputError(message)
    return [int(number) for number in numbers]


def program_numbers(chosen: Any, names: list[str], n_default: int, argument: str = "factors") -> list[int]:
    """Return the numbers of the chosen programs, counted from 1.

    `chosen` is one number or name, several, or None for the first `n_default`. `names` lists all the
    programs, and `argument` is what an error message calls the choice.
    """
    if chosen is None:
        return _first_numbers(min(n_default, len(names)))
    choices = [chosen] if is_single(chosen) else list(chosen)
    numbers = []
    for choice in choices:
        if isinstance(choice, str) and choice in names:
            numbers.append(names.index(choice) + 1)
        else:
            numbers.append(choice)
    if not _are_valid(numbers, len(names)):
        raise InputError(
            f"`{argument}` is {chosen!r}. Pass numbers from 1 to {len(names)}, or names among "
            f"{listing(names)}."
        )
    return [int(number) for number in numbers]


def is_single(chosen: object) -> bool:
    """Return whether the choice is one number or name, rather than a collection of them or None."""
    if chosen is None:
        return False
    return isinstance(chosen, str) or not np.iterable(chosen)


def _first_numbers(count: int) -> list[int]:
    return list(range(1, count + 1))


def _are_valid(numbers: list[Any], largest: int) -> bool:
    """Return whether there is at least one number, and each is an integer from 1 to `largest`."""
    return len(numbers) > 0 and all(is_count(number) and number <= largest for number in numbers)
