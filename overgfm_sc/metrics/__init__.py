"""The measures that the paper reports."""

from overgfm_sc.metrics._mcfadden import mcfadden_r2
from overgfm_sc.metrics._trace import trace_statistic
from overgfm_sc.metrics._variance_to_mean import variance_to_mean

__all__ = ["mcfadden_r2", "trace_statistic", "variance_to_mean"]
