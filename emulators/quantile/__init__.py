"""The quantile emulator of Fadikar et al., Calibrating a stochastic agent-based model using
quantile-based emulation, and calibration with it."""

from trajecta.emulators.quantile.basis import QuantileBasis, fewest_replicates
from trajecta.emulators.quantile.emulator import LEVELS, QuantileEmulator
from trajecta.emulators.quantile.errors import CountErrors
from trajecta.emulators.quantile.evidence import QuantileEvidence, kernel_basis
from trajecta.emulators.quantile.scatter import Scatter
from trajecta.emulators.quantile.weights import Hyperparameters, Weights

__all__ = [
    "LEVELS",
    "CountErrors",
    "Hyperparameters",
    "QuantileBasis",
    "QuantileEmulator",
    "QuantileEvidence",
    "Scatter",
    "Weights",
    "fewest_replicates",
    "kernel_basis",
]
