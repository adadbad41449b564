"""The prior times the likelihood averaged over seeds, from a few hundred runs, on plain arrays."""

from trajecta.emulators.posterior.checks import (
    expected_error,
    held_out_coverage,
    surprise,
    unexplored_gain,
)
from trajecta.emulators.posterior.cover import Cover
from trajecta.emulators.posterior.inference import (
    Inference,
    NoPosteriorError,
    PosteriorDraws,
    Question,
)
from trajecta.emulators.posterior.likelihood import Term
from trajecta.emulators.posterior.runs import FEWEST_FAIR_RUNS, FairRuns
from trajecta.emulators.posterior.weighting import balancing_weights, marginal_error

__all__ = [
    "FEWEST_FAIR_RUNS",
    "Cover",
    "FairRuns",
    "Inference",
    "NoPosteriorError",
    "PosteriorDraws",
    "Question",
    "Term",
    "balancing_weights",
    "expected_error",
    "held_out_coverage",
    "marginal_error",
    "surprise",
    "unexplored_gain",
]
