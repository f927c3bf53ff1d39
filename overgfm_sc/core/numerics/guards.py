"""Numbers that keep a division, a root or a logarithm finite, and are too small to change a result."""

#: For values that are, or will become, float32.
TINY = 1e-30
#: For values that stay float64.
TINY_DOUBLE = 1e-300
