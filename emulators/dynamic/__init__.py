"""The dynamic emulator of Farah et al., Bayesian emulation and calibration of a dynamic epidemic
model for A/H1N1 influenza, and calibration with it."""

from trajecta.emulators.dynamic.emulator import DynamicEmulator
from trajecta.emulators.dynamic.errors import UnknownVariance
from trajecta.emulators.dynamic.evidence import DynamicEvidence
from trajecta.emulators.dynamic.filter import Discounts
from trajecta.emulators.dynamic.training import Specification, Trajectories, fewest_points

__all__ = [
    "Discounts",
    "DynamicEmulator",
    "DynamicEvidence",
    "Specification",
    "Trajectories",
    "UnknownVariance",
    "fewest_points",
]
