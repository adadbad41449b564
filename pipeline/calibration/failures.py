"""Where in the parameters' ranges runs fail, so that results keep out of there."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import entr

from trajecta.emulators.classifier import Classifier
from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.core.runs import Array, Status
from trajecta.pipeline.core.space import Space
from trajecta.pipeline.core.text import counted

MOST_RUNS = 20_000
FEWEST_FAILURES = 3


@dataclass(frozen=True, eq=False)
class Viable:
    """The points that meet the constraints, less those at which runs would mostly fail.

    Failures that strike anywhere, as those of a bad node or seed do, rule nothing out. It can be
    sent to workers. Points are ``(n, d)`` in the unit cube of the study's whole `space`.
    """

    space: Space
    classifier: Classifier | None = None
    least: float = -np.inf
    """The log chance of success under which a point is out: half that of a usual finished run."""
    failed: int = 0
    share: float = 0.0
    """Of what the constraints allow, the part that failures rule out."""

    @classmethod
    def of(cls, view: CampaignView) -> Viable:
        """It depends only on which (x, seed) are done and failed, and not on their order."""
        space, table = view.study.space, view.runs
        runs = np.flatnonzero((table.status >= Status.DONE) & space.allows(table.x))
        failed = int(np.count_nonzero(table.status[runs] == Status.FAILED))
        if failed < FEWEST_FAILURES or failed == len(runs):
            return cls(space)
        runs = runs[:: -(-len(runs) // MOST_RUNS)]
        unit, done = space.to_unit(table.x[runs]), table.status[runs] == Status.DONE
        classifier = Classifier.fit(unit, done)
        chances = classifier.log_chance(unit)
        # Failures at random leave some pattern too, so it must beat one chance for all by a margin.
        if _gain(chances, done) < 2 * np.log(len(runs)):
            return cls(space)
        least = float(np.median(chances[done])) - np.log(2)
        trial = np.random.default_rng(0).random((4000, len(space)))
        out = classifier.log_chance(trial[space.allows_unit(trial)]) < least
        if not out.any():
            return cls(space)
        return cls(space, classifier, least, failed, float(out.mean()))

    def __call__(self, unit: Array) -> NDArray[np.bool_]:
        allowed = self.space.allows_unit(unit)
        if self.classifier is not None:
            allowed &= self.classifier.log_chance(unit) >= self.least
        return allowed

    def warnings(self, result: str) -> Iterator[str]:
        """``result`` is what is kept out, such as "posterior"."""
        if self.classifier is not None:
            yield (
                f"{counted(self.failed, 'run')} failed, and where they did depends on the "
                f"parameters. The {result} keeps out of that part, about {self.share:.0%} of the "
                "ranges, whose edge is known only as well as the runs show it. If the model rules "
                'those values out, state it at the file\'s top, as in constraints = ["a * b > 1"].'
            )


def _gain(log_chances: Array, done: NDArray[np.bool_]) -> float:
    """In log likelihood, over the same chance of success everywhere."""
    failing = np.log(-np.expm1(log_chances[~done]) + 1e-300)
    flat = -len(done) * (entr(done.mean()) + entr(1 - done.mean()))
    return float(log_chances[done].sum() + failing.sum() - flat)
