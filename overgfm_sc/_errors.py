"""The errors and the warning that the package raises."""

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
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, OverGFMWarning, stacklevel=level)
