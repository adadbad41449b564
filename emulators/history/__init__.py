"""History matching: emulate, rule out what is implausible, and run again in what is left."""

from trajecta.emulators.history.conflict import Conflict, find_conflict
from trajecta.emulators.history.emulators import TrainingRuns, UnsuitableRuns
from trajecta.emulators.history.implausibility import OutputTarget, usual_cutoff
from trajecta.emulators.history.region import Region, narrow, thin
from trajecta.emulators.history.wave import (
    Criteria,
    Subject,
    Wave,
    fit_wave,
    last_implausibility,
    waves_passed,
)

__all__ = [
    "Conflict",
    "Criteria",
    "OutputTarget",
    "Region",
    "Subject",
    "TrainingRuns",
    "UnsuitableRuns",
    "Wave",
    "find_conflict",
    "fit_wave",
    "last_implausibility",
    "narrow",
    "thin",
    "usual_cutoff",
    "waves_passed",
]
