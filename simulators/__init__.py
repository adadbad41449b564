"""(parameters, seed, times) -> trajectories. Numba is imported only when a built-in first runs."""

from trajecta.simulators.base import Change, Kind, Reseed, Simulator, SimulatorError
from trajecta.simulators.models import BUILTINS, builtin

__all__ = ["BUILTINS", "Change", "Kind", "Reseed", "Simulator", "SimulatorError", "builtin"]
