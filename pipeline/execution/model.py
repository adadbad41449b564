"""A simulator bound to one campaign: (x, seed) in, checked trajectories out."""

from __future__ import annotations

import sysconfig
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from trajecta.pipeline.core.runs import Array

LONGEST_ERROR = 2000


class Runnable(Protocol):
    """What the workers need in order to fill a table of runs."""

    @property
    def name(self) -> str: ...

    @property
    def outputs(self) -> Sequence[str]: ...

    @property
    def times(self) -> Array: ...

    def run(self, x: Sequence[float], seed: int, into: Array) -> None:
        """Fill ``into`` (outputs, times), or raise."""


class BadResult(Exception):
    """The simulator returned, but not what it should have."""


@dataclass(frozen=True, eq=False)
class BoundModel:
    name: str
    simulator: Callable[[Mapping[str, float], int, Array], Any]
    inputs: Sequence[tuple[str, int, bool]]
    """For each calibrated parameter that the simulator takes: name, column of x, is an integer."""
    fixed: Mapping[str, float]
    outputs: Sequence[str]
    times: Array

    def params(self, x: Sequence[float]) -> dict[str, float]:
        params = dict(self.fixed)
        for name, column, integer in self.inputs:
            params[name] = round(x[column]) if integer else x[column]
        return params

    def run(self, x: Sequence[float], seed: int, into: Array) -> None:
        # A copy, since a simulator that changed its times would spoil every later run.
        accept(self.simulator(self.params(x), seed, self.times.copy()), self.outputs, into)


def accept(result: Any, outputs: Sequence[str], into: Array) -> None:
    """Copy what a simulator returned to ``into`` (outputs, times), or raise `BadResult`."""
    if not hasattr(result, "keys"):
        raise BadResult(
            f"the simulator returned {type(result).__name__}; expected a mapping from each "
            f'output to its values, such as {{"{outputs[0]}": array}}'
        )
    for row, name in enumerate(outputs):
        if name not in result:
            raise BadResult(f'the simulator returned no "{name}", only {list(result.keys())}')
        values = np.asarray(result[name])
        if values.shape != into.shape[1:]:
            raise BadResult(
                f'"{name}" has shape {values.shape}; expected {into.shape[1:]}, one value a time'
            )
        if values.dtype.kind not in "biufO":
            raise BadResult(f'"{name}" holds {values.dtype}; expected real numbers')
        into[row] = values
    if not np.isfinite(into).all():
        row, place = np.argwhere(~np.isfinite(into))[0]
        what = "NaN" if np.isnan(into[row, place]) else "infinite"
        raise BadResult(f'"{outputs[row]}" is {what} at index {place} of the times')


def describe_failure(error: BaseException) -> str:
    """The error and the last line of the user's code that it passed through."""
    if isinstance(error, BadResult):
        return f"Bad result: {error}"
    frames = [
        frame for frame in traceback.extract_tb(error.__traceback__) if _is_users(frame.filename)
    ]
    text = f"{type(error).__name__}: {error}"
    if len(text) > LONGEST_ERROR:
        text = f"{text[: LONGEST_ERROR // 4]} ... {text[-3 * LONGEST_ERROR // 4 :]}"
    if frames:
        last = frames[-1]
        text += f" ({Path(last.filename).name}, line {last.lineno}, in {last.name})"
    return text.encode(errors="replace").decode()


def _is_users(filename: str) -> bool:
    ours = Path(__file__).parents[2]
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    return not filename.startswith((*libraries, str(ours / "pipeline"), str(ours / "simulators")))
