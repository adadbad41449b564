"""Trajectory search: a design, then (x, seed) pairs proposed whenever workers come free."""

from trajecta.pipeline.methods.search.method import TrajectorySearch

__all__ = ["TrajectorySearch"]
