"""Run a subcommand, and turn failures into a message and an exit status."""

import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from .._errors import FitError, InputError, OverGFMWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return 0, or 1 after an error, or 130 after Ctrl-C.

    A usage error exits with 2, SIGHUP with 129, and SIGTERM with 143.
    """
    try:
        from ._arguments import build_parser  # here, since Ctrl-C may come while scanpy is imported

        options = build_parser().parse_args(argv)
        with _plain_warnings(), _exit_on_signals():
            options.run(options)
    except (InputError, FitError, ImportError, OSError) as error:
        _say(f"error: {error}")
        return 1
    except MemoryError:
        _say("error: out of memory. Fit fewer features (--n-top-genes, --min-cells), or pass --backed.")
        return 1
    except KeyboardInterrupt:
        _say("interrupted")
        return 128 + signal.SIGINT
    return 0


def _say(message: str) -> None:
    """Remedies that name an argument of Python's are given as its flag."""
    message = message.replace("check_values=False", "--no-check-values").replace("use_raw=True", "--use-raw")
    message = re.sub(r"\blayer=('[^']*')", r"--layer \1", message).replace("`mask_var`", "--mask-var")
    print(f"overgfm-sc: {message}", file=sys.stderr)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    def show(message: Warning | str, *_: object, **__: object) -> None:
        _say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("default", OverGFMWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _exit_on_signals() -> Iterator[None]:
    """A cancelled job and a dropped connection would otherwise leave a partial file behind."""
    with ExitStack() as stack:
        for name in ("SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ():
            # Windows has no SIGHUP, and nohup ignores it.
            if (number := getattr(signal, name, None)) and signal.getsignal(number) is not signal.SIG_IGN:
                stack.callback(
                    signal.signal, number, signal.signal(number, lambda own, _: sys.exit(128 + own))
                )
        yield
