"""What the quantile and the dynamic emulator share: a kernel, the data, and the posterior."""

from trajecta.emulators.calibration.curves import Band, Curves, Response, Summaries
from trajecta.emulators.calibration.errors import ErrorModel, Errors, MatchedNoise
from trajecta.emulators.calibration.evidence import Averaged, Calibration, Evidence, ObservedValues
from trajecta.emulators.calibration.kernel import InputKernel, Style

__all__ = [
    "Averaged",
    "Band",
    "Calibration",
    "Curves",
    "ErrorModel",
    "Errors",
    "Evidence",
    "InputKernel",
    "MatchedNoise",
    "ObservedValues",
    "Response",
    "Style",
    "Summaries",
]
