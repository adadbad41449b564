"""From observed series and emulators to one posterior."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from trajecta.emulators.calibration.curves import Curves, Response
from trajecta.emulators.calibration.errors import within_range
from trajecta.emulators.gp import Array
from trajecta.emulators.sampling import Prior, TargetDensity


@dataclass(frozen=True, eq=False)
class ObservedValues:
    """A series, and how to read it off a simulated curve."""

    values: Array
    """On the output's own scale, ``(n,)``."""
    read: Callable[[Array, Array], Array]
    """From curves ``(k, times)`` and reporting parameters to what would be seen, ``(k, n)``."""
    reporting: int = 0
    """How many inputs, the last ones, are parameters of reporting and not of the simulator."""

    @classmethod
    def at(cls, steps: Sequence[int] | np.ndarray, values: Array) -> ObservedValues:
        """A series that is the curve itself at some of its times, given by their positions."""
        return cls(values, lambda curves, _: curves[:, steps])

    def expected(self, response: Response, linked: Array, x: Array) -> Array:
        """`read` on the link's scale, at inputs ``x``."""
        link = response.link
        seen = self.read(link.inverse(linked), x[:, x.shape[1] - self.reporting :])
        # A difference between two values of an emulated total can fall below zero.
        return link(np.maximum(seen, min(link.floor, 0.0)))

    def distances(self, response: Response, linked: Array) -> Array:
        """How far each curve ``(k, times)`` is from the series, with middling reporting."""
        seen = self.expected(response, linked, np.full((len(linked), self.reporting), 0.5))
        data = response.link(within_range(self.values, response.link))
        distances: Array = np.linalg.norm(seen - data, axis=1)
        return distances

    def simulator_inputs(self, x: Array) -> Array:
        return x[:, : x.shape[1] - self.reporting]

    def jacobian(self, response: Response, typical: Array) -> Array:
        """The derivative ``(n, times)`` of `expected` near a typical curve.

        It carries the emulator's errors to the data. That is exact where the data are values of
        the curve, and a first-order approximation where they are sums over periods.
        """
        step = 1e-6 * max(float(np.abs(typical).max()), 1e-6)
        nudged = typical + step * np.vstack([np.ones(len(typical)), np.eye(len(typical)) + 1])
        seen = self.expected(response, nudged, np.full((len(nudged), self.reporting), 0.5))
        slopes: Array = (seen[1:] - seen[0]).T / step
        return slopes


class Evidence(Protocol):
    """What one series says of the inputs ``x`` (k, d) and of its own unknowns ``own`` (k, e)."""

    @property
    def unknowns(self) -> Mapping[str, Prior]: ...

    def log_likelihood(self, x: Array, own: Array) -> Array:
        """``(k,)``, with the emulator's error integrated out."""

    def curves(self, x: Array, own: Array, rng: np.random.Generator) -> Curves:
        """One draw for each row, conditioned on the series."""


@dataclass(frozen=True, eq=False)
class Averaged:
    """Evidence under each of several posterior draws of an emulator's hyperparameters.

    Their mean likelihood integrates the hyperparameters out.
    """

    members: Sequence[Evidence]

    @property
    def unknowns(self) -> Mapping[str, Prior]:
        return self.members[0].unknowns

    def log_likelihood(self, x: Array, own: Array) -> Array:
        mean: Array = logsumexp(self._each(x, own), axis=0) - np.log(len(self.members))
        return mean

    def curves(self, x: Array, own: Array, rng: np.random.Generator) -> Curves:
        each = self._each(x, own)
        chosen = np.argmax(each + rng.gumbel(size=each.shape), axis=0)
        drawn = [
            self.members[k].curves(x[chosen == k], own[chosen == k], rng) for k in np.unique(chosen)
        ]
        place = np.argsort(np.argsort(chosen, kind="stable"))
        parts = ([getattr(curves, field.name) for curves in drawn] for field in fields(Curves))
        return Curves(*(np.concatenate(part)[place] for part in parts))

    def _each(self, x: Array, own: Array) -> Array:
        return np.stack([member.log_likelihood(x, own) for member in self.members])


@dataclass(frozen=True, eq=False)
class Calibration:
    """The joint posterior of the inputs, and then of each series' own unknowns in turn."""

    priors: Sequence[Prior]
    """Of the inputs, in the unit cube."""
    evidence: Sequence[Evidence]
    allows: Callable[[Array], NDArray[np.bool_]] | None = None
    """Which inputs ``(k, d)`` are possible at all."""

    @property
    def target(self) -> TargetDensity:
        own = [prior for each in self.evidence for prior in each.unknowns.values()]
        return TargetDensity([*self.priors, *own], self.log_likelihood)

    def log_likelihood(self, values: Array) -> Array:
        if self.allows is None:
            return self._log_likelihood(values)
        density = np.full(len(values), -np.inf)
        if (allowed := self.allows(self.split(values)[0])).any():
            density[allowed] = self._log_likelihood(values[allowed])
        return density

    def _log_likelihood(self, values: Array) -> Array:
        x, *own = self.split(values)
        terms = [each.log_likelihood(x, its) for each, its in zip(self.evidence, own, strict=True)]
        return sum(terms[1:], terms[0])

    def split(self, values: Array) -> list[Array]:
        """The columns of the inputs, then those of each series."""
        return np.split(values, self._edges, axis=-1)

    @cached_property
    def _edges(self) -> list[int]:
        sizes = [len(self.priors), *(len(each.unknowns) for each in self.evidence)]
        return [int(edge) for edge in np.cumsum(sizes[:-1])]
