"""The built-in models. Each module describes one as ``MODEL``; its loops are in `kernels`."""

from __future__ import annotations

import importlib

from trajecta.simulators.base import SimulatorError, hint
from trajecta.simulators.model import Model

BUILTINS = ("birth_death", "chicago_seir", "ebola_abm", "grid_sir", "h1n1_seir", "sirs")


def builtin(name: str) -> Model:
    """Look up a built-in simulator.

    Args:
        name: One of `BUILTINS`.

    Returns:
        A `Simulator`, to be called as ``simulator(params, seed, times)``.
    """
    if name not in BUILTINS:
        raise SimulatorError(f'"{name}" is not a built-in model. {hint(name, BUILTINS)}')
    model: Model = importlib.import_module(f"{__name__}.{name}").MODEL
    return model
