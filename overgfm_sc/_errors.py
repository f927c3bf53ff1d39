"""The package's own errors and its warning."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy."""


class FitError(RuntimeError):
    """The fit broke down numerically."""


class OverGFMWarning(UserWarning):
    """The call went through, but something about it deserves a look."""


def warn(message: str) -> None:
    """Warn at the first line outside this package, which is the user's call."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OverGFMWarning, stacklevel=level)
