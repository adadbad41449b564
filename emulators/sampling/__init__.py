"""Markov chain Monte Carlo: the one sampler of the project, and the priors it takes."""

from trajecta.emulators.sampling.chain import Chain, Draws, advance, sample, warm_up
from trajecta.emulators.sampling.priors import (
    Beta,
    Gamma,
    InverseGamma,
    LogNormal,
    Normal,
    Prior,
    Uniform,
)
from trajecta.emulators.sampling.target import TargetDensity

Target = TargetDensity  # its name in release 0.1.0

__all__ = [
    "Beta",
    "Chain",
    "Draws",
    "Gamma",
    "InverseGamma",
    "LogNormal",
    "Normal",
    "Prior",
    "Target",
    "TargetDensity",
    "Uniform",
    "advance",
    "sample",
    "warm_up",
]
