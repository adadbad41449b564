"""Markov chains on the workers, in segments that the store keeps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
import xarray as xr

from trajecta.emulators.sampling import Chain, Draws, TargetDensity, advance, warm_up
from trajecta.pipeline.calibration.context import MethodContext

SEGMENT = 500
"""Draws between checkpoints."""

DIMENSIONS = {
    "position": ("unknown",),
    "archive": ("particle", "unknown"),
    "weights": ("component",),
    "centres": ("component", "unknown"),
    "roots": ("component", "unknown", "column"),
    "drawn_values": ("draw", "unknown"),
    "drawn_log_likelihood": ("draw",),
    "drawn_moved": ("draw", "move"),
}


@dataclass(frozen=True)
class Effort:
    chains: int
    particles: int
    tries: int


@dataclass(frozen=True, eq=False)
class _Segment:
    target: TargetDensity
    effort: Effort
    start: Chain | int
    """A chain to continue, or the seed of a new one."""
    draws: int

    def run(self) -> tuple[Chain, Draws]:
        chain = self.start
        if not isinstance(chain, Chain):
            particles = max(self.effort.particles, 10 * len(self.target.priors))
            chain = warm_up(self.target, seed=chain, particles=particles)
        return advance(self.target, chain, self.draws, tries=self.effort.tries)


class Chains:
    """Several chains for each of some named targets, kept in ``chains/<name>/<number>``.

    ``key`` stands for all that defines the targets. Stored chains with another key start afresh.
    """

    def __init__(
        self,
        context: MethodContext,
        targets: Mapping[str, TargetDensity],
        effort: Effort,
        *,
        key: str,
    ) -> None:
        self.context, self._targets, self._effort, self._key = context, targets, effort, key
        self._slots = [(name, number) for name in targets for number in range(effort.chains)]
        self._state: dict[tuple[str, int], tuple[Chain, Draws]] = {}
        for slot in self._slots:
            stored = context.store.load(_group(slot))
            if stored is not None and stored.attrs["key"] == key:
                arrays = {str(name): values.to_numpy() for name, values in stored.items()}
                drawn = Draws(*(arrays[f"drawn_{field.name}"] for field in fields(Draws)))
                self._state[slot] = Chain.from_arrays(arrays), drawn

    def reach(self, draws: int) -> dict[str, list[Draws]]:
        """The first ``draws`` of every chain of each target, running those that fall short."""
        while short := [slot for slot in self._slots if self._length(slot) < draws]:
            least = min(self._length(slot) for slot in short)
            self.context.say(f"Sampling: {least:,} of {draws:,} draws in each chain.")
            segments = [self._segment(slot, draws) for slot in short]
            for index, (chain, drawn) in self.context.map(_Segment.run, segments, name="sample"):
                self._record(short[index], chain, drawn)
        return {
            name: [self._state[name, number][1][:draws] for number in range(self._effort.chains)]
            for name in self._targets
        }

    def _length(self, slot: tuple[str, int]) -> int:
        return self._state[slot][0].iteration if slot in self._state else 0

    def _segment(self, slot: tuple[str, int], draws: int) -> _Segment:
        seed = int(self.context.study.rng("chain", *slot).integers(2**32))
        start = self._state[slot][0] if slot in self._state else seed
        length = min(SEGMENT, draws - self._length(slot))
        return _Segment(self._targets[slot[0]], self._effort, start, length)

    def _record(self, slot: tuple[str, int], chain: Chain, drawn: Draws) -> None:
        if slot in self._state:
            drawn = self._state[slot][1] + drawn
        self._state[slot] = chain, drawn
        arrays = chain.to_arrays() | {f"drawn_{name}": each for name, each in vars(drawn).items()}
        variables = {name: (DIMENSIONS.get(name, ()), each) for name, each in arrays.items()}
        self.context.save(_group(slot), xr.Dataset(variables, attrs={"key": self._key}))


def stacked(chains: list[Draws], name: str = "values") -> np.ndarray:
    """One field of `Draws` as ``(chain, draw, ...)``."""
    return np.stack([getattr(each, name) for each in chains])


def _group(slot: tuple[str, int]) -> str:
    return f"chains/{slot[0]}/{slot[1]}"
