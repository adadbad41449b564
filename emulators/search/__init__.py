"""The search for (x, seed) pairs whose trajectories match the data, on plain arrays."""

from trajecta.emulators.search.history import Target
from trajecta.emulators.search.search import FEWEST_RUNS, Goal, Search, Strategy, usual_design
from trajecta.emulators.search.surrogates import Emulator

__all__ = ["FEWEST_RUNS", "Emulator", "Goal", "Search", "Strategy", "Target", "usual_design"]
