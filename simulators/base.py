"""What every simulator offers, whether built in or the user's own."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

Kind = Literal["new", "cumulative", "level"]
"""``new`` is the count in the period ending at a time, ``level`` a prevalence."""


class SimulatorError(ValueError):
    """A simulator cannot be built or run as asked. The message names the cause and the fix."""


def hint(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the name closest to a mistyped one, or else lists them all."""
    names = list(choices)
    if close := difflib.get_close_matches(word, names, n=1):
        return f'Did you mean "{close[0]}"?'
    return f"The choices are {', '.join(names)}." if names else "There is none to choose from."


@dataclass(frozen=True)
class Change:
    """New values of some parameters, part-way through a run.

    Args:
        time: From when they hold.
        params: The new values by name. Other parameters keep theirs.
    """

    time: float
    params: Mapping[str, float]


@dataclass(frozen=True)
class Reseed:
    """A switch of seed part-way through a run.

    Args:
        time: Up to which the run is unchanged.
        seed: Supplies all randomness after that time.
    """

    time: float
    seed: int


class Simulator(Protocol):
    """A pure function of (parameters, seed), which can be pickled and sent to a worker."""

    @property
    def name(self) -> str:
        """What a store records as its simulator. It holds no absolute path."""

    @property
    def outputs(self) -> Mapping[str, Kind]:
        """The `Kind` of each output, by name."""

    @property
    def branches(self) -> bool:
        """Whether calls accept ``reseed`` and ``changes``."""

    @property
    def digest(self) -> str:
        """A hash of the model's source. When it changes, stored runs must be checked by replay."""

    def validate(self, params: Mapping[str, float], times: Array) -> None:
        """Raise `SimulatorError` for an unknown or impossible parameter or time, without a run.

        Args:
            params: Values by name.
            times: Increasing, ``(times,)``.
        """

    def __call__(
        self,
        params: Mapping[str, float],
        seed: int,
        times: Array,
        *,
        reseed: Reseed | None = None,
        changes: Sequence[Change] = (),
    ) -> Mapping[str, Array]:
        """Run once. Neither option alters values up to its own time.

        Args:
            params: Values by name.
            seed: Fixes all randomness.
            times: At which to give the outputs: increasing, ``(times,)``.
            reseed: A switch to a second seed.
            changes: New values of parameters from given times on.

        Returns:
            Each output's trajectory ``(times,)``, by name.
        """
