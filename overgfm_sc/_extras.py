"""Import optional dependencies."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra installs it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs the package {module!r}, which comes with the extra {extra!r}: "
            f"install overgfm-sc[{extra}]."
        ) from error
