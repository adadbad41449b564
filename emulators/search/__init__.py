"""The search for (x, seed) pairs whose trajectories match the data, on plain arrays."""

from trajecta.emulators.search.history import Target
from trajecta.emulators.search.search import Goal, Search, Strategy, usual_design

__all__ = ["Goal", "Search", "Strategy", "Target", "usual_design"]
