"""The one place that sets numba's options."""

from collections.abc import Callable
from typing import Any

import numba

# Neither "nnan" nor "ninf": a NaN must reach the objective. No "reassoc" either, which would undo
# the rearrangements that avoid cancellation.
_OPTIONS = {"fastmath": {"contract", "arcp", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial loop that releases the GIL; the callers' thread pool is the parallelism."""
    try:
        return numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # a read-only install with no writable cache folder
        return numba.njit(function, nogil=True, **_OPTIONS)


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that only kernels call. It is cached as a part of them."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def scalar(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of scalars that LLVM inlines, so that the loop around it vectorises."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
