"""A peer that reuses seeds as the search does, but has no Gaussian process.

Optuna and pyABC give each run a new seed, so a lead over them mixes two things: being allowed to
run a seed again, and having a good emulator. A lead over this peer measures only the second.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from benchmarks.search.ledger import Ledger
from trajecta.emulators.designs import maximin_latin_hypercube
from trajecta.emulators.gp import Array

FITTED_SHARE, CENTRAL_SHARE = 0.8, 1 / 8
"""Of the runs, best first: those in the regression, and those at whose median new seeds are run."""
STEPS = 2
"""The most follow-ups of one seed."""
REACH = 1.2
"""A step is taken only if it is predicted to land within this many tolerances."""
LIGHT_DAMPING, TUNED_DAMPING = 1.0, 200.0
"""The first only keeps a step finite. The second is the best of 1, 50, 200, 400 and 800 on the
tuning truths."""


@dataclass
class _Record:
    """The runs so far, with residuals ``(outputs, times)`` scaled so a match has length ≤ 1."""

    ledger: Ledger
    x: list[Array] = field(default_factory=list)
    residuals: list[Array] = field(default_factory=list)

    def run(self, x: Array, seed: int) -> Array:
        ledger = self.ledger
        unit = ledger.problem.tolerance * len(ledger.problem.times) ** 0.5
        self.residuals.append((ledger.run(x, seed) - ledger.observed) / unit)
        self.x.append(x)
        return self.residuals[-1]

    def best(self, share: float) -> tuple[Array, Array]:
        """The points and flattened residuals of that share of the runs."""
        kept = np.argsort(self.ledger.distances)[: max(int(share * len(self.x)), 2)]
        return np.array(self.x)[kept], np.array(self.residuals)[kept].reshape(len(kept), -1)

    def slopes(self) -> Array:
        """Of one linear regression of the residuals on x, ``(residuals, d)``."""
        x, residuals = self.best(FITTED_SHARE)
        return np.linalg.lstsq(np.c_[np.ones(len(x)), x], residuals)[0][1:].T


def linear_follow_ups(ledger: Ledger, *, damping: float) -> None:
    """Run a new seed amid the best runs, then correct it by Gauss-Newton steps, and repeat.

    ``damping`` is the ridge penalty on a step of length 1 in the unit cube, in squared tolerances.
    """
    snap, record = ledger.problem.space.snap, _Record(ledger)
    for x in snap(maximin_latin_hypercube(4 * ledger.inputs + 4, ledger.inputs, ledger.rng)):
        record.run(x, ledger.new_seed())
    while ledger.left:
        slopes, seed = record.slopes(), ledger.new_seed()
        x = snap(np.median(record.best(CENTRAL_SHARE)[0], axis=0))
        gain = np.linalg.solve(slopes.T @ slopes + damping * np.eye(len(x)), slopes.T)
        residuals = record.run(x, seed)
        for _ in range(min(STEPS, ledger.left)):
            moved = snap((x - gain @ residuals.ravel()).clip(0, 1))
            predicted = residuals + (slopes @ (moved - x)).reshape(residuals.shape)
            if _misfit(residuals) <= 1 or _misfit(predicted) > REACH:
                break
            x, residuals = moved, record.run(moved, seed)


def _misfit(residuals: Array) -> float:
    return float(np.linalg.norm(residuals, axis=1).max())
