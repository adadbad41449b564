"""Common-random-number Gaussian processes, which emulate each seed's own trajectory."""

from trajecta.emulators.crn.additive import AdditiveCRNGP, fit_additive
from trajecta.emulators.crn.local import LocalCRNGP, fit_local
from trajecta.emulators.crn.runs import NEW_SEED, Runs, Seeds
from trajecta.emulators.crn.separable import CRNGP, fit_separable

__all__ = [
    "CRNGP",
    "NEW_SEED",
    "AdditiveCRNGP",
    "LocalCRNGP",
    "Runs",
    "Seeds",
    "fit_additive",
    "fit_local",
    "fit_separable",
]
