"""The measures that the paper reports."""

from ._mcfadden import mcfadden_r2
from ._trace import trace_statistic
from ._variance_to_mean import variance_to_mean

__all__ = ["mcfadden_r2", "trace_statistic", "variance_to_mean"]
