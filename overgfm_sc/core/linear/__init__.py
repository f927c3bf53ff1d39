"""Linear statistics of sparse data: means, principal axes, regressions, and tests of axes against noise."""
