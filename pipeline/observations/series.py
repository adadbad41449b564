"""An observed series as compared, and what it would have been had a run been the truth.

Workers unpickle this, so it imports nothing but NumPy.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from trajecta.pipeline.observations.noise import Noise

Array = NDArray[np.float64]
Kind = Literal["new", "cumulative", "level"]

# Runs are converted in blocks of about this many values, which stay in the processor's cache.
_BLOCK_VALUES = 50_000


@dataclass(frozen=True, eq=False)
class Series:
    """Observed ``values`` at ``times``, and the rule that gives their like from trajectories.

    Trajectories are of ``output_kind`` and recorded at ``run_times``. A value counts what happened
    after its entry in ``starts``, which is -inf for a level or for a total since the beginning.
    Each row (start, end, count) of ``gaps`` is a stretch with no data inside a running total. Its
    estimated count stands in the observed total and replaces the run's own, so that it cancels.
    With ``noise``, counts are per period even if the output is cumulative, and binomial data is a
    level: the share of positives.
    """

    output: str
    kind: Kind
    times: Array
    values: Array
    starts: Array
    output_kind: Kind
    run_times: Array
    gaps: Array = field(default_factory=lambda: np.empty((0, 3)))
    fraction: float | str = 1.0
    delay: float | str | tuple[float, ...] = 0.0
    warnings: tuple[str, ...] = ()
    noise: Noise | None = None

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the calibrated reporting fraction, delay and spread of the noise."""
        given = (self.fraction, self.delay, (self.noise and self.noise.parameter) or None)
        return tuple(dict.fromkeys(each for each in given if isinstance(each, str)))

    def simulated(self, trajectories: Array, params: Mapping[str, Array] | None = None) -> Array:
        """What would have been observed: (n, len(run_times)) to (n, len(times)).

        ``params`` holds an (n,) array for a calibrated fraction or delay.
        """
        runs = np.asarray(trajectories)
        if runs.ndim != 2 or runs.shape[1] != len(self.run_times):
            raise ValueError(f"expected trajectories (n, {len(self.run_times)}), got {runs.shape}")
        given = {
            name: np.broadcast_to(np.ravel((params or {})[name]), len(runs))[:, None]
            for name in (self.fraction, self.delay)
            if isinstance(name, str)
        }
        columns = self.plain_columns()
        result = np.empty((len(runs), len(self.times)))
        size = max(_BLOCK_VALUES // len(self.run_times), 1)
        for first in range(0, len(runs), size):
            rows = slice(first, first + size)
            block = {name: values[rows] for name, values in given.items()}
            fraction = block[self.fraction] if isinstance(self.fraction, str) else self.fraction
            if columns is None:
                result[rows] = self._from_totals(runs[rows], fraction, block)
            else:
                result[rows] = fraction * runs[rows, columns]
        return result

    def period_counts(self) -> Series:
        """The new counts between the times of a cumulative series, on the same trajectories.

        A period with a gap in the data, or in which the total falls, is left out. A series of
        another kind is returned as it is.
        """
        if self.kind != "cumulative":
            return self
        starts = np.append(self.starts[0], self.times[:-1])
        counts = np.diff(self.values, prepend=0.0)
        overlaps = (self.gaps[:, :1] < self.times) & (self.gaps[:, 1:2] > starts)
        keep = (counts >= 0) & ~overlaps.any(axis=0)
        return replace(
            self,
            kind="new",
            times=self.times[keep],
            values=counts[keep],
            starts=starts[keep],
            gaps=np.empty((0, 3)),
        )

    def plain_columns(self) -> NDArray[np.intp] | None:
        """The columns of a trajectory that are the series, if it takes no arithmetic."""
        if self.delay != 0 or len(self.gaps) or self.kind != self.output_kind:
            return None
        edges = period_edges(self.run_times, self.output_kind)
        columns = np.minimum(np.searchsorted(edges[1:], self.times), len(self.run_times) - 1)
        starts = edges[columns] if self.kind == "new" else -np.inf
        same = (edges[columns + 1] == self.times) & (self.starts == starts)
        return columns if same.all() else None

    def _from_totals(
        self, runs: Array, fraction: float | Array, given: Mapping[str, Array]
    ) -> Array:
        """Each value as a difference of the run's reported running total, or as its level."""
        counted = np.isfinite(self.starts)
        wanted = np.concatenate([self.times, self.starts[counted], *self.gaps[:, :2].T])
        edges, index = np.unique(wanted, return_inverse=True)
        curve = fraction * self._delayed(runs, edges, given)
        ends, starts, gap_starts, gap_ends = np.split(
            index, np.cumsum([len(self.times), counted.sum(), len(self.gaps)])
        )
        result: Array = curve[:, ends]
        result[:, counted] -= curve[:, starts]
        if len(self.gaps):
            swapped = self.gaps[:, 2] - (curve[:, gap_ends] - curve[:, gap_starts])
            passed = np.searchsorted(self.gaps[:, 1], self.times, side="right")
            result += np.pad(swapped.cumsum(axis=1), ((0, 0), (1, 0)))[:, passed]
        if self.kind != "level":  # rounding must not take an empty period below zero
            result[(result < 0) & (result > -1e-9 * np.abs(curve[:, ends]))] = 0.0
        return result

    def _delayed(self, runs: Array, times: Array, given: Mapping[str, Array]) -> Array:
        """The level or the running total that has been reported by each of ``times``."""
        knots = period_edges(self.run_times, self.output_kind)
        curve = np.empty((len(runs), len(knots)))
        curve[:, 0] = runs[:, 0] if self.output_kind == "level" else 0.0
        if self.output_kind == "new":
            np.cumsum(runs, axis=1, dtype=float, out=curve[:, 1:])
        else:
            curve[:, 1:] = runs
        if not isinstance(self.delay, tuple):
            delay = given[self.delay] if isinstance(self.delay, str) else self.delay
            return _interpolate(curve, knots, times - delay)
        reported = np.zeros((len(runs), len(times)))
        for lag, share in enumerate(self.delay):
            reported += share / sum(self.delay) * _interpolate(curve, knots, times - lag)
        return reported


def period_edges(run_times: Array, kind: Kind) -> Array:
    """The run's times, after the time at which its count begins.

    The first period of a ``new`` output is as long as the second. A cumulative output is zero
    before time 0, or before its first time if that is earlier.
    """
    times = np.round(run_times, 9)
    step = times[1] - times[0] if len(times) > 1 else 1.0
    origin = 0.0 if kind != "new" and times[0] > 0 else np.round(times[0] - step, 9)
    return np.append(origin, times)


def _interpolate(curve: Array, knots: Array, times: Array) -> Array:
    """Each row of ``curve`` at ``times``, which are (m,) for all rows or (n, m); flat outside."""
    position = np.interp(times, knots, np.arange(len(knots)))
    left = np.minimum(position.astype(np.intp), len(knots) - 2)
    weight = position - left
    if times.ndim == 1 and not (position % 1).any():
        return curve[:, position.astype(np.intp)]
    rows = slice(None) if times.ndim == 1 else np.arange(len(curve))[:, None]
    return np.asarray((1 - weight) * curve[rows, left] + weight * curve[rows, left + 1])
