"""What the user sees while waiting: a notice of compilation, and in a terminal or notebook a bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib.util import find_spec

from numba.core import event

from .logging import is_silenced

#: The bar appears only after this long, so that a quick fit shows none.
_DELAY_SECONDS = 3


class _CompileNotice(event.Listener):
    """Prints a notice when numba first compiles one of this package's kernels.

    numba reports only real compilation, and not loading from its cache.
    """

    #: This is kept on the class, so that the notice comes once in a process.
    has_compiled = False

    def on_start(self, compiling: event.Event) -> None:
        module = compiling.data["dispatcher"].py_func.__module__
        if not module.startswith("overgfm_sc") or _CompileNotice.has_compiled:
            return
        _CompileNotice.has_compiled = True
        if not is_silenced() and sys.stderr is not None:
            print("OverGFM is compiling for this computer. That takes seconds, once.", file=sys.stderr)

    def on_end(self, _: event.Event) -> None: ...


def compile_notice() -> AbstractContextManager[object]:
    return event.install_listener("numba:compile", _CompileNotice())


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _in_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def _bar() -> Iterator[Callable[[float], object]]:
    """Yield a function that moves a bar to the share of work done, or does nothing if no one would see it."""
    in_notebook = _in_notebook()
    if is_silenced() or not (in_notebook or _in_terminal()):
        yield lambda _: None
        return
    if in_notebook and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm

    layout = "{l_bar}{bar}| {elapsed}, about {remaining} left"
    with tqdm(
        desc="OverGFM", total=1, bar_format=layout, smoothing=0, delay=_DELAY_SECONDS, leave=False
    ) as bar:
        yield lambda done: bar.update(done - bar.n)


@contextmanager
def progress() -> Iterator[Callable[[float], object]]:
    """Yield a function that shows the share of the work that is done. Verbosity "error" hides it all."""
    with compile_notice(), _bar() as show:
        yield show
