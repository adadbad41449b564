"""Getting runs done: from the driver's loop, through Dask, down to the simulator's process."""
