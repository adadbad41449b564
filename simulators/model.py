"""What makes a compiled kernel a `Simulator`: named parameters, checks, branches and outputs."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from trajecta.simulators.base import Array, Change, Kind, Reseed, SimulatorError, hint
from trajecta.simulators.schedule import Schedule

_ONE_PERIOD = np.array([0.0, math.inf])
_LATEST = 1e7


@dataclass(frozen=True)
class ModelParameter:
    default: float | None
    low: float = 0.0
    high: float = math.inf
    integer: bool = field(default=False, kw_only=True)
    constant: bool = field(default=False, kw_only=True)
    """Whether it holds for a whole run, as a population's size does, so no `Change` may set it."""

    def check(self, name: str, value: float) -> None:
        if not (self.low <= value <= self.high and math.isfinite(value)):
            allowed = f"between {self.low:g} and {self.high:g}"
            if self.high == math.inf:
                allowed = "finite" if self.low == -math.inf else f"at least {self.low:g}"
            raise SimulatorError(f"{name} must be {allowed}, not {value:g}.")
        if self.integer and value != int(value):
            raise SimulatorError(
                f"{name} must be a whole number, not {value:g}. "
                "To calibrate it, give its range integer = true."
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """A built-in or a user's compartments. A parameter left out takes its default."""

    name: str
    digest: str
    parameters: Mapping[str, ModelParameter] = field(repr=False)
    offered: Mapping[str, Kind] = field(repr=False)
    """Every output that `select` can pick, in the order of the kernel's columns."""
    run: Callable[[Schedule, Array], Array] = field(repr=False)
    """Gives (time, offered output), with a running total in place of each ``new`` output."""
    selected: tuple[str, ...] = ()
    """The outputs returned. By default, all that are offered."""
    check: Callable[[Mapping[str, float]], None] | None = field(default=None, repr=False)
    """Raises `SimulatorError` for values that are impossible together."""
    pictures: Callable[..., Mapping[str, NDArray[np.int32]]] | None = field(
        default=None, repr=False
    )
    """For a model with a grid: the same call, but each output is (time, height, width)."""
    default_times: Sequence[float] = field(default=(), repr=False)
    since_previous: bool = False
    """Whether a ``new`` output counts since the previous time asked for, not over the last day."""

    @property
    def branches(self) -> bool:
        return True

    @functools.cached_property
    def outputs(self) -> Mapping[str, Kind]:
        return {name: self.offered[name] for name in self.selected or self.offered}

    def select(self, names: Iterable[str]) -> Model:
        """The same model, returning these of its outputs."""
        names = tuple(names)
        for name in names:
            if name not in self.offered:
                raise SimulatorError(
                    f'{self.name} has no output "{name}". {hint(name, self.offered)}'
                )
        return replace(self, selected=names)

    def validate(self, params: Mapping[str, float], times: ArrayLike) -> None:
        for name in params:
            if name in self.parameters:
                self.parameters[name].check(name, params[name])
        if self.check is not None:
            self.check({**self._defaults, **params})
        self._row(params)
        _checked_times(_as_bytes(times))

    def __call__(
        self,
        params: Mapping[str, float],
        seed: int,
        times: ArrayLike,
        *,
        reseed: Reseed | None = None,
        changes: Sequence[Change] = (),
    ) -> dict[str, Array]:
        schedule = self.schedule(params, seed, reseed=reseed, changes=changes)
        raw_times = _as_bytes(times)
        if "new" not in self.outputs.values():
            table = self.run(schedule, _checked_times(raw_times)).T.copy()
            return {name: table[column] for name, column in self._columns.items()}
        edges, begins, ends = _periods(raw_times, self.since_previous)
        table = self.run(schedule, edges).T
        result = {name: table[column][ends] for name, column in self._columns.items()}
        for name, kind in self.outputs.items():
            if kind == "new":
                result[name] -= table[self._columns[name]][begins]
        return result

    def schedule(
        self,
        params: Mapping[str, float],
        seed: int,
        *,
        reseed: Reseed | None = None,
        changes: Sequence[Change] = (),
    ) -> Schedule:
        """The checked arguments of a call, as a kernel reads them."""
        starts, seeds, rows = [0.0], [_checked_seed(seed)], [self._row(params)]
        if reseed is None and not changes:
            return Schedule(_ONE_PERIOD, np.array(seeds, np.uint64), np.array(rows, np.float64))
        events: list[Change | Reseed] = [*changes, reseed] if reseed else [*changes]
        for event in sorted(events, key=lambda event: event.time):
            if not 0 <= event.time < math.inf:
                raise SimulatorError(f"A run cannot branch at time {event.time}; it starts at 0.")
            if isinstance(event, Change):
                params = {**params, **self._changeable(event.params)}
            starts.append(event.time)
            seeds.append(_checked_seed(event.seed) if isinstance(event, Reseed) else seeds[-1])
            rows.append(self._row(params))
        return Schedule(
            np.array([*starts, math.inf]), np.array(seeds, np.uint64), np.array(rows, np.float64)
        )

    @functools.cached_property
    def _defaults(self) -> dict[str, float]:
        return {name: p.default for name, p in self.parameters.items() if p.default is not None}

    @functools.cached_property
    def _columns(self) -> dict[str, int]:
        return {name: list(self.offered).index(name) for name in self.outputs}

    def _row(self, params: Mapping[str, float]) -> list[float]:
        for name, value in params.items():
            if name not in self.parameters:
                raise SimulatorError(
                    f'{self.name} has no parameter "{name}". {hint(name, self.parameters)}'
                )
            self.parameters[name].check(name, value)
        values = {**self._defaults, **params}
        try:
            return [values[name] for name in self.parameters]
        except KeyError as error:
            raise SimulatorError(f'{self.name} needs a value for "{error.args[0]}".') from None

    def _changeable(self, params: Mapping[str, float]) -> Mapping[str, float]:
        for name in params:
            if name in self.parameters and self.parameters[name].constant:
                raise SimulatorError(
                    f"{name} holds for a whole run of {self.name}, so it cannot change part-way."
                )
        return params


def _checked_seed(seed: int) -> int:
    if not 0 <= operator.index(seed) < 2**64:
        raise SimulatorError(f"A seed must lie between 0 and 2^64 - 1, not {seed}.")
    return seed


def _as_bytes(times: ArrayLike) -> bytes:
    """A campaign asks for the same times in every run, so what follows from them is cached."""
    return np.asarray(times, np.float64).tobytes()


@functools.lru_cache(maxsize=16)
def _checked_times(raw: bytes) -> Array:
    times = np.frombuffer(raw).copy()
    if not (len(times) and (np.diff(times) > 0).all()):
        raise SimulatorError("times must hold at least one time, in increasing order.")
    if not (times[0] >= 0 and times[-1] <= _LATEST):
        raise SimulatorError(
            f"times are days since the start, from 0 to {_LATEST:,.0f}, "
            f"but these run from {times[0]:g} to {times[-1]:g}."
        )
    return times


@functools.lru_cache(maxsize=16)
def _periods(raw: bytes, since_previous: bool) -> tuple[Array, NDArray[np.intp], NDArray[np.intp]]:
    """The times at which to read running totals, and where each period begins and ends in them."""
    ends = _checked_times(raw)
    begins = ends - 1.0
    if since_previous and len(ends) > 1:
        begins = np.append(2 * ends[0] - ends[1], ends[:-1])
    begins = np.maximum(begins, 0.0)
    edges = np.union1d(begins, ends)
    return edges, np.searchsorted(edges, begins), np.searchsorted(edges, ends)
