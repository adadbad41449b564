"""The Gaussian-process core that every emulator shares."""

from trajecta.emulators.gp.kernels import Family, Kernel
from trajecta.emulators.gp.linalg import Array, Cholesky, Kronecker
from trajecta.emulators.gp.optimise import maximise
from trajecta.emulators.gp.regression import GP, fit_gp
from trajecta.emulators.gp.replicates import Replicates

__all__ = [
    "GP",
    "Array",
    "Cholesky",
    "Family",
    "Kernel",
    "Kronecker",
    "Replicates",
    "fit_gp",
    "maximise",
]
