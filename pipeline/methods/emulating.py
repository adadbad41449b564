"""What the history and surface methods share: their training runs, maps and next designs."""

from __future__ import annotations

import datetime as dt
import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from trajecta.emulators.history.region import Mask, Region
from trajecta.pipeline.calibration.context import MethodContext
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.space import Space
from trajecta.pipeline.tables import write_csv

MAP_LEVELS = 31
MOST_MAPPED_PARAMETERS = 4


def unit_points(space: Space, x: Array, *, key: str) -> Array:
    """`Space.to_unit` for points from a file, which may lie where a log scale does not reach."""
    for (name, parameter), values in zip(space.parameters.items(), x.T, strict=True):
        if parameter.log and (values <= 0).any():
            raise InputError(
                f"{key}: {name} = {values.min():g} has no place on a log scale. Remove such "
                f"points, or log = true from parameters.{name}."
            )
    return space.to_unit(x)


def allowed_region(space: Space, size: int, rng: np.random.Generator) -> Region:
    """All that the constraints leave of the unit cube."""
    if not space.constraints:
        return Region.cube(len(space), size, rng)
    return Region.where(space.allows_unit, space.confine(np.full((1, len(space)), 0.5)), size, rng)


def central_point(points: Array) -> Array:
    """The one nearest to their mean, which itself may lie outside a curved region."""
    central: Array = points[np.argmin(np.linalg.norm(points - points.mean(axis=0), axis=1))]
    return central


def known_output(study: Study, output: str, *, key: str) -> str:
    if output not in study.outputs:
        raise InputError(
            f'{key}: the simulator has no output "{output}". {suggest(output, study.outputs)} '
            'Name it with output = "...".'
        )
    return output


def time_index(study: Study, moment: float | dt.date | None, *, key: str) -> int:
    """Where a time or date is among the recorded times. None is the last."""
    times = study.clock.times
    if moment is None:
        return len(times) - 1
    time = study.clock.time_of(moment, key=key)
    nearest = int(np.argmin(np.abs(times - time)))
    if abs(times[nearest] - time) > 1e-9 * max(1, abs(time)):
        remedy = "Use that one" + (", or add to simulator.times." if study.simulator else ".")
        raise InputError(
            f"{key}: the runs are not recorded at time {time:g}; the nearest time is "
            f"{times[nearest]:g}. {remedy}"
        )
    return nearest


@dataclass(frozen=True, eq=False)
class Slices:
    """Grids over pairs of parameters, with the others held at one point."""

    space: Space
    through: Array
    """That point, in the unit cube."""
    pairs: list[tuple[int, int]]
    allowed: Callable[[Array], Mask]
    """Where a map has values."""

    @classmethod
    def of(
        cls, space: Space, through: Array, importance: Array, allowed: Callable[[Array], Mask]
    ) -> Slices:
        """Every pair of the most important parameters. A lone one is paired with itself."""
        mapped = sorted(np.argsort(-importance, kind="stable")[:MOST_MAPPED_PARAMETERS].tolist())
        return cls(space, through, list(combinations(mapped, 2)) or [(0, 0)], allowed)

    @cached_property
    def points(self) -> Array:
        """In the unit cube, pair by pair and row by row."""
        levels = np.linspace(0, 1, MAP_LEVELS)
        grid = np.tile(self.through, (len(self.pairs), MAP_LEVELS, MAP_LEVELS, 1))
        for own, (across, up) in zip(grid, self.pairs, strict=True):
            own[:, :, up] = levels[:, None]
            own[:, :, across] = levels
        return self.space.snap(grid.reshape(-1, len(self.space)))

    def variable(self, values: Array, *leading: str) -> xr.Variable:
        """Values ``(..., len(points))`` as ``(*leading, pair, row, column)``, or NaN."""
        values = np.where(self.allowed(self.points), values, np.nan)
        shape = (*values.shape[:-1], len(self.pairs), MAP_LEVELS, MAP_LEVELS)
        return xr.Variable((*leading, "pair", "row", "column"), values.reshape(shape))

    def axes(self) -> xr.Dataset:
        """What the columns and rows of each pair are, in the parameters' own units."""
        names, (across, up) = np.array(self.space.names), np.array(self.pairs).T
        levels = self.space.from_unit(np.tile(np.linspace(0, 1, MAP_LEVELS), (len(names), 1)).T).T
        return xr.Dataset(
            {
                "column_parameter": ("pair", names[across]),
                "row_parameter": ("pair", names[up]),
                "column_value": (("pair", "column"), levels[across]),
                "row_value": (("pair", "row"), levels[up]),
                "through": ("parameter", self.space.from_unit(self.through)),
            },
            coords={"parameter": names},
        )


def write_next_design(context: MethodContext, x: Array, file: str | None) -> Path:
    """Write points to run elsewhere. A file that holds anything but a design is never replaced."""
    study, store = context.study, context.store.path
    path = study.directory / file if file else store.with_name(f"{store.stem}_next_design.csv")
    frame, text = pd.DataFrame(x, columns=study.space.names), io.StringIO()
    whole = [name for name, parameter in study.space.parameters.items() if parameter.integer]
    write_csv(frame.astype(dict.fromkeys(whole, "int64")), text)
    content = text.getvalue().encode()
    try:
        if path.exists() and not _same_columns(path.read_bytes(), content):
            raise InputError(
                f"method.next_design: {path.name} holds more than a design, perhaps results, so "
                "it was left alone. Move it, or name another file."
            )
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"method.next_design: cannot write {path} ({error.strerror}).") from error
    return path


def _same_columns(old: bytes, new: bytes) -> bool:
    header, lines = new.splitlines()[0], old.splitlines()
    no_wider = all(line.count(b",") <= header.count(b",") for line in lines)
    return lines[:1] in ([], [header]) and no_wider
