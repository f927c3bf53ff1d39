"""Run a subcommand, and turn failures into a message and an exit status."""

import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from .._errors import FitError, InputError, OverGFMWarning

#: By the shells' convention, a process that a signal ends has this status plus the signal's number.
_SIGNAL_STATUS_OFFSET = 128


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return 0, or 1 after an error, or 130 after Ctrl-C.

    A usage error exits with 2, SIGHUP with 129, and SIGTERM with 143.
    """
    try:
        # This imports scanpy, which is slow, so Ctrl-C must already be handled.
        from ._arguments import build_parser

        options = build_parser().parse_args(argv)
        with _plain_warnings(), _exit_on_signals():
            options.run(options)
    except (InputError, FitError, ImportError, OSError) as error:
        _report(f"error: {error}")
        return 1
    except MemoryError:
        _report("error: out of memory. Fit fewer features (--n-top-genes, --min-cells), or pass --backed.")
        return 1
    except KeyboardInterrupt:
        _report("interrupted")
        return _SIGNAL_STATUS_OFFSET + signal.SIGINT
    return 0


def _report(message: str) -> None:
    """Print a message to stderr, with flags in place of the Python arguments that its remedy names."""
    message = message.replace("check_values=False", "--no-check-values")
    message = message.replace("use_raw=True", "--use-raw")
    message = re.sub(r"\blayer=('[^']*')", r"--layer \1", message)
    message = message.replace("`mask_var`", "--mask-var")
    print(f"overgfm-sc: {message}", file=sys.stderr)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print warnings as the command's messages, without Python's file name and line of source."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        _report(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("default", OverGFMWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _exit_on_signals() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into `SystemExit`, so that the clean-up runs.

    A cancelled job or a dropped connection would otherwise leave a partial file behind.
    """

    def exit_with_status(signal_number: int, _frame: object) -> None:
        sys.exit(_SIGNAL_STATUS_OFFSET + signal_number)

    with ExitStack() as stack:
        # Only the main thread may set handlers.
        if threading.current_thread() is threading.main_thread():
            for name in ("SIGTERM", "SIGHUP"):
                signal_number = getattr(signal, name, None)
                # Windows has no SIGHUP, and under nohup it must stay ignored.
                if signal_number is None or signal.getsignal(signal_number) is signal.SIG_IGN:
                    continue
                previous_handler = signal.signal(signal_number, exit_with_status)
                stack.callback(signal.signal, signal_number, previous_handler)
        yield
