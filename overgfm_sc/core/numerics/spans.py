"""Slices for the parts of a vector that lie end to end."""

from collections.abc import Iterable
from itertools import accumulate, pairwise


def spans_of(widths: Iterable[int]) -> list[slice]:
    """Return consecutive slices of these widths, starting from zero."""
    edges = accumulate(widths, initial=0)
    return [slice(start, stop) for start, stop in pairwise(edges)]
