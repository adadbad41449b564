"""Studies of history matching: ``python -m benchmarks.history.NAME``."""
