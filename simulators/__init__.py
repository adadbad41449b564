"""(parameters, seed, times) -> trajectories."""
