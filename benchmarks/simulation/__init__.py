"""The paper's simulation study: `python -m benchmarks.simulation --help`."""
