"""The search for (x, seed) pairs whose trajectories match the data, on plain arrays."""

from trajecta.emulators.search.history import FEWEST_RUNS, Target
from trajecta.emulators.search.search import Goal, Search, Strategy, usual_design
from trajecta.emulators.search.surrogates import Emulator

__all__ = ["FEWEST_RUNS", "Emulator", "Goal", "Search", "Strategy", "Target", "usual_design"]
