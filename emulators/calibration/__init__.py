"""What the quantile and the dynamic emulator share: a kernel, the data, and the posterior."""

from trajecta.emulators.calibration.curves import Band, Curves, Response, Summaries
from trajecta.emulators.calibration.evidence import Averaged, Calibration, Evidence, ObservedValues
from trajecta.emulators.calibration.kernel import InputKernel, Style

__all__ = [
    "Averaged",
    "Band",
    "Calibration",
    "Curves",
    "Evidence",
    "InputKernel",
    "ObservedValues",
    "Response",
    "Style",
    "Summaries",
]
