"""Common-random-number Gaussian processes, which emulate each seed's own trajectory."""

from trajecta.emulators.crn.additive import AdditiveCRNGP, AdditivePrior, fit_additive
from trajecta.emulators.crn.local import LocalCRNGP, LocalPrior, fit_local
from trajecta.emulators.crn.runs import NEW_SEED, Runs, Seeds
from trajecta.emulators.crn.separable import CRNGP, SeparablePrior, fit_separable

__all__ = [
    "CRNGP",
    "NEW_SEED",
    "AdditiveCRNGP",
    "AdditivePrior",
    "LocalCRNGP",
    "LocalPrior",
    "Runs",
    "Seeds",
    "SeparablePrior",
    "fit_additive",
    "fit_local",
    "fit_separable",
]
