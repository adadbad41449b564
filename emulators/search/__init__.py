"""The search for (x, seed) pairs whose trajectories match the data, on plain arrays."""

from trajecta.emulators.search.history import FEWEST_RUNS, ObservedSeries
from trajecta.emulators.search.search import Goal, Search, Strategy, usual_design
from trajecta.emulators.search.surrogates import Emulator

Target = ObservedSeries  # its name in release 0.1.0

__all__ = [
    "FEWEST_RUNS",
    "Emulator",
    "Goal",
    "ObservedSeries",
    "Search",
    "Strategy",
    "Target",
    "usual_design",
]
