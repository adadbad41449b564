"""Gives a Dask client and keeps its workers alive. Knows no epidemiology."""
