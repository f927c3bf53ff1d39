"""Messages through scanpy's logger, without the seconds that importing scanpy takes.

A process that has not imported scanpy has not changed its verbosity, and by default only warnings show.
"""

import sys
from datetime import UTC, datetime


def is_silenced() -> bool:
    """Whether the verbosity is "error", which hides warnings and progress."""
    if "scanpy" not in sys.modules:
        return False
    from scanpy import settings

    return bool(settings.verbosity < 1)


def info(message: str, *, time: datetime | None = None, deep: str | None = None) -> datetime:
    """Return the time, which a later message takes as `time` to show how long a step took."""
    if "scanpy" not in sys.modules:
        return datetime.now(UTC)
    from scanpy import logging

    return logging.info(message, time=time, deep=deep)


def warning(message: str) -> None:
    from scanpy import logging

    logging.warning(message)
