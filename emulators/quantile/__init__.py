"""The quantile emulator of Fadikar et al., Calibrating a stochastic agent-based model using
quantile-based emulation, and calibration with it."""

from trajecta.emulators.quantile.basis import QuantileBasis, fewest_replicates
from trajecta.emulators.quantile.emulator import LEVELS, QuantileEmulator
from trajecta.emulators.quantile.evidence import CountErrors, QuantileEvidence, kernel_basis
from trajecta.emulators.quantile.weights import Hyperparameters, Weights

__all__ = [
    "LEVELS",
    "CountErrors",
    "Hyperparameters",
    "QuantileBasis",
    "QuantileEmulator",
    "QuantileEvidence",
    "Weights",
    "fewest_replicates",
    "kernel_basis",
]
