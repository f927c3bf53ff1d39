"""The thread pool of one call.

The pool's threads are the only parallelism. BLAS is held to one thread while a pool lives, so that the two
do not compete for the cores.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from numbers import Integral
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ..._errors import InputError
from .progress import Progress

R = TypeVar("R")

#: Calls that are submitted ahead for each thread. They keep it busy, and more would let results pile up.
_CALLS_PER_THREAD = 2

#: In a pool's threads, its attribute `cancelled` is the event that the pool sets when it closes.
_thread_state = threading.local()


def quiet_floats() -> np.errstate:
    """Silence NumPy's floating-point warnings. A trial step may overflow, and the line search rejects it."""
    return np.errstate(over="ignore", invalid="ignore", under="ignore")


class _BlasLimit:
    """A context that holds BLAS to one thread.

    BLAS's number of threads is global, so calls that overlap share one limit, and the last to end lifts it.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget all users. A forked child needs this, since it inherits the lock but not its holder."""
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit.enter_context(_blas_libraries().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.close()


@cache
def _blas_libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (loads SciPy's BLAS, so that the controller finds it)

    return ThreadpoolController().select(user_api="blas")


one_blas_thread = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.reset)


def _quietly(call: Callable[[], R]) -> R:
    # NumPy's error state belongs to a thread, so each task sets it anew.
    with quiet_floats():
        return call()


class Pool:
    """The threads and the progress bar of one call. `thread_pool` opens and closes one."""

    def __init__(self, n_threads: int, progress: Progress) -> None:
        self.n_threads = n_threads
        self.progress = progress
        self._cancelled = threading.Event()
        self._executor = ThreadPoolExecutor(
            n_threads, thread_name_prefix="overgfm", initializer=self._adopt_thread
        )

    def _adopt_thread(self) -> None:
        _thread_state.cancelled = self._cancelled

    def in_order(self, calls: Iterable[Callable[[], R]]) -> Iterator[R]:
        """Run the calls on the threads, and yield their results in the calls' order."""
        running: deque[Future[R]] = deque()
        for call in calls:
            running.append(self._executor.submit(_quietly, call))
            if len(running) > _CALLS_PER_THREAD * self.n_threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def close(self) -> None:
        """Drop the calls that have not started, and ask the running ones to stop."""
        self._cancelled.set()
        # Not waiting lets Ctrl-C through while a thread is still compiling or reading.
        self._executor.shutdown(wait=False, cancel_futures=True)


def stop_if_cancelled() -> None:
    """End a long task early if the pool that runs it has been closed, as it is after Ctrl-C."""
    if hasattr(_thread_state, "cancelled") and _thread_state.cancelled.is_set():
        raise CancelledError


def count_threads(n_jobs: int | None) -> int:
    """Return the number of threads that `n_jobs` asks for.

    None and -1 mean every core that the process's affinity and a container's CPU limit allow. -2 means all
    but one, and so on.
    """
    from joblib import cpu_count

    if n_jobs is None:
        n_jobs = -1
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(f"`n_jobs` is {n_jobs!r}. Pass a number of threads, or None for all cores.")
    if n_jobs > 0:
        return int(n_jobs)
    return max(1, cpu_count() + 1 + n_jobs)


@contextmanager
def thread_pool(n_jobs: int | None, show: Callable[[float], object] | None = None) -> Iterator[Pool]:
    """Open the pool of one call. `show` is told the share of the work that is done."""
    with one_blas_thread, quiet_floats():
        pool = Pool(count_threads(n_jobs), Progress(show))
        try:
            yield pool
        finally:
            pool.close()
