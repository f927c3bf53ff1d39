"""Steps between a fit and its clusters."""

from ._neighbors import neighbors

__all__ = ["neighbors"]
