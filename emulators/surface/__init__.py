"""Response surfaces of one number per run, and what they say about each input."""

from trajecta.emulators.surface.posterior import Surface, fit_surface, most_uncertain
from trajecta.emulators.surface.sensitivity import Part, Sensitivity, analyse

__all__ = [
    "Part",
    "Sensitivity",
    "Surface",
    "analyse",
    "fit_surface",
    "most_uncertain",
]
