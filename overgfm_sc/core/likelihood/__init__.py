"""The lower bound on the log-likelihood and its derivatives, for each family. Start with `sweep.py`."""
