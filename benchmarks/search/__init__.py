"""The search against its peers, at equal budgets. Run it as ``python -m benchmarks.search``."""
