"""What the user sees while waiting: a notice of compilation, and in a terminal or notebook a bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from numba.core import event
from scanpy import settings

_DELAY_SECONDS = 3


class _CompileNotice(event.Listener):
    """numba tells only of real compilation, and not of loading from its cache."""

    is_told = False

    def on_start(self, compiling: event.Event) -> None:
        if compiling.data["dispatcher"].py_func.__module__.startswith("overgfm_sc") and not self.is_told:
            _CompileNotice.is_told = True
            if settings.verbosity >= 1 and sys.stderr is not None:
                print("OverGFM is compiling for this computer. That takes seconds, once.", file=sys.stderr)

    def on_end(self, _: event.Event) -> None: ...


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextmanager
def _bar() -> Iterator[Callable[[float], object]]:
    in_notebook = _in_notebook()
    if settings.verbosity < 1 or not (in_notebook or (sys.stderr is not None and sys.stderr.isatty())):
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
    with event.install_listener("numba:compile", _CompileNotice()), _bar() as show:
        yield show
