"""The decorators that compile code with numba. This is the one place that sets numba's options."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, ParamSpec, TypeAlias, TypeVar

import numba

from .fingerprint import fingerprint

if TYPE_CHECKING:
    from numba.core.typing import Signature

P = ParamSpec("P")
R = TypeVar("R")
#: What an intrinsic returns: its signature, and the function that emits its code.
Intrinsic: TypeAlias = tuple["Signature", Callable[..., object]]

# The fastmath flags leave out "nnan" and "ninf", because a NaN must reach the objective. They also leave out
# "reassoc", which would undo the rearrangements that avoid cancellation.
_OPTIONS = {"fastmath": {"contract", "arcp", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a serial loop that releases the GIL, so that the caller's threads can run it in parallel.

    numba renews its cache only when the function's own file changes, but the machine code also holds
    functions and constants of other files. The cache's files are named after the function, so its name gets
    their digest.
    """
    try:
        function.__qualname__ += f"_{fingerprint(Path(function.__code__.co_filename))}"
        return numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except (OSError, RuntimeError):  # an install without sources, or without a writable cache folder
        return numba.njit(function, nogil=True, **_OPTIONS)


def inner(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a loop that only kernels call. It is cached as a part of them."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def scalar(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function of scalars that LLVM inlines, so that the loop around it vectorises."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
