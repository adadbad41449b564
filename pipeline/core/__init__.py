"""What every layer uses: errors, runs, the parameter space, the clock and the console."""
