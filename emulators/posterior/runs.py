"""The runs that a posterior is learnt from, and which of them are out of the data's reach."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trajecta.emulators.gp import Array
from trajecta.emulators.posterior.likelihood import StandIns

FEWEST_FAIR_RUNS = 15
REACH = 3.0
"""The factor by which a run's total may differ from the data's."""
NEGLIGIBLE = 6.0
"""A fall in log likelihood from the best run's."""


@dataclass(frozen=True, eq=False)
class FairRuns:
    """Runs whose seeds were picked before anything was known of them.

    Args:
        x: Their points in the unit cube, ``(runs, d)``.
        expected: For each term, ``(runs, n)``. A run that failed is NaN.
    """

    x: Array
    expected: Sequence[Array]

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: slice | NDArray[np.bool_] | NDArray[np.intp]) -> FairRuns:
        return FairRuns(self.x[which], [each[which] for each in self.expected])

    @classmethod
    def joined(cls, parts: Sequence[FairRuns]) -> FairRuns:
        """Returns the runs of all ``parts``, in order."""
        by_term = zip(*(part.expected for part in parts), strict=True)
        return cls(np.vstack([part.x for part in parts]), [np.vstack(each) for each in by_term])

    @property
    def done(self) -> NDArray[np.bool_]:
        """Which did not fail, or blow up."""
        return np.asarray((np.abs(np.hstack(self.expected)) < 1e30).all(axis=1))


def out_of_reach(runs: FairRuns, stand_ins: StandIns) -> NDArray[np.bool_]:
    """Which runs failed, were far too small, and were far too large: ``(3, runs)``.

    A size counts against a run only if its likelihood is negligible too.
    """
    done = runs.done
    pairs = list(zip(stand_ins.each, runs[done].expected, strict=True))
    ratios = np.array([stand_in.log_size(expected) for stand_in, expected in pairs])
    ratio = ratios[np.abs(ratios).argmax(axis=0), np.arange(done.sum())]
    enough = np.sort(np.abs(ratio))[min(len(ratio), 2 * FEWEST_FAIR_RUNS) - 1]
    losses = np.sum([stand_in.losses(expected) for stand_in, expected in pairs], axis=0)
    far = (np.abs(ratio) > max(np.log(REACH), enough)) & ~(losses < losses.min() + NEGLIGIBLE)
    out = np.zeros((3, len(runs)), dtype=bool)
    out[0], out[1:, done] = ~done, [far & (ratio < 0), far & (ratio > 0)]
    return out
