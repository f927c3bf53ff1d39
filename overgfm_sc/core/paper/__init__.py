"""Algorithm 1 of the paper, which `method="paper"` runs."""
