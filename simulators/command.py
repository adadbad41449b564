"""A user's own model as an external program, in any language, that writes a CSV."""

from __future__ import annotations

import csv
import hashlib
import itertools
import json
import numbers
import os
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from trajecta.simulators.base import Array, Change, Kind, Reseed, SimulatorError, hint
from trajecta.simulators.digest import digest_of
from trajecta.simulators.process import execute

_PLACEHOLDER = re.compile(r"\{(\{[^\W\d][\w.-]*\})\}|\{([^\W\d][\w.-]*)\}")
"""``{name}``. Doubled braces give single ones, and all other braces stand for themselves."""

_LAUNCHERS = ("mpiexec", "mpirun", "srun")
_RESERVED = ("seed", "times", "input", "output", "directory")


@dataclass(frozen=True, kw_only=True)
class CommandSimulator:
    """Build one with `from_command`."""

    name: str
    outputs: Mapping[str, Kind]
    digest: str
    arguments: tuple[str, ...]
    directory: Path
    timeout: float | None
    launcher: tuple[str, ...] = ()
    """What goes before the arguments, to start MPI ranks."""

    @property
    def branches(self) -> bool:
        return False

    @property
    def placeholders(self) -> set[str]:
        return {name for text in self.arguments for _, name in _PLACEHOLDER.findall(text) if name}

    def validate(self, params: Mapping[str, float], times: Array) -> None:
        used = self.placeholders
        if unknown := used - {*params, *_RESERVED}:
            raise SimulatorError(
                f"The command's {{{min(unknown)}}} is not a parameter. "
                f"{hint(min(unknown), [*params, *_RESERVED])}"
            )
        for name in params:
            if name in _RESERVED and (name in used or "input" not in used):
                raise SimulatorError(
                    f'{{{name}}} has its own meaning in a command. Rename the parameter "{name}".'
                )
            if name not in used and "input" not in used:
                raise SimulatorError(
                    f'The command is never given the parameter "{name}". Add {{{name}}} to its '
                    "arguments, or {input} for a JSON file of them all."
                )

    def __call__(
        self,
        params: Mapping[str, float],
        seed: int,
        times: Array,
        *,
        reseed: Reseed | None = None,
        changes: Sequence[Change] = (),
    ) -> dict[str, Array]:
        if reseed is not None or changes:
            raise SimulatorError(f"{self.name} cannot switch seed or change parameters part-way.")
        times = np.asarray(times, np.float64)
        self.validate(params, times)
        with tempfile.TemporaryDirectory(prefix="trajecta-", ignore_cleanup_errors=True) as folder:
            scratch = Path(folder)
            arguments = self._prepare(params, int(seed), times, scratch)
            written, note = execute([*self.launcher, *arguments], scratch, timeout=self.timeout)
            try:
                if "output" in self.placeholders:
                    if not (scratch / "output.csv").is_file():
                        raise SimulatorError("it wrote no file at {output}.")
                    written = (scratch / "output.csv").read_bytes()
                return _read(written.decode("utf-8-sig", "replace"), list(self.outputs), times)
            except (SimulatorError, csv.Error) as error:
                raise SimulatorError(f"{self.name} finished, but {error}{note}") from None

    def _prepare(
        self, params: Mapping[str, float], seed: int, times: Array, scratch: Path
    ) -> list[str]:
        """Write the run's input file, and fill in its arguments."""
        plain = {name: _plain(value) for name, value in params.items()}
        moments = [_plain(time) for time in times.tolist()]
        request = {"params": plain, "seed": seed, "times": moments}
        (scratch / "input.json").write_text(json.dumps(request) + "\n", encoding="utf-8")
        values = {
            **plain,
            "seed": seed,
            "times": ",".join(map(str, moments)),
            "input": scratch / "input.json",
            "output": scratch / "output.csv",
            "directory": self.directory,
        }
        return [
            _PLACEHOLDER.sub(lambda found: found[1] or str(values[found[2]]), text)
            for text in self.arguments
        ]


def from_command(
    arguments: Sequence[str],
    outputs: Mapping[str, Kind],
    *,
    directory: Path,
    timeout: float | None = None,
    ranks: int = 1,
    launcher: Sequence[str] = ("mpiexec",),
) -> CommandSimulator:
    """A simulator from an argument list. A run that takes over ``timeout`` seconds fails.

    Runs happen elsewhere, so an argument that names a file in ``directory`` gets its full path.
    With several ``ranks``, ``launcher`` starts them, unless the arguments begin with a launcher.
    """
    if os.name != "posix":
        raise SimulatorError("external programs can be run on Linux and macOS only.")
    directory = directory.resolve()
    resolved, contents = [], []
    for text in arguments:
        path = directory / text.replace("{directory}", str(directory))
        if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises for a long argument)
            with path.open("rb") as file:
                contents.append(hashlib.file_digest(file, "sha256").digest())
            if not Path(text).is_absolute() and "{directory}" not in text:
                text = f"{{directory}}/{text}"
        resolved.append(text)
    _check_program(arguments[0], resolved[0].replace("{directory}", str(directory)), directory)
    before: list[str] = []
    if ranks > 1:
        contents.append(f"{ranks} ranks".encode())  # Each rank may draw its own random numbers.
        if Path(arguments[0]).name.partition(".")[0] not in _LAUNCHERS:
            before = [*launcher, "-n", str(ranks)] if launcher else []
        elif not _counts_ranks(resolved[1:]):
            resolved[1:1] = ["-n", str(ranks)]
    return CommandSimulator(
        name=f"command:{Path(arguments[0]).name}",
        outputs=dict(outputs),
        digest=digest_of(*arguments, *contents),
        arguments=tuple(resolved),
        directory=directory,
        timeout=timeout,
        launcher=tuple(before),
    )


def _counts_ranks(arguments: Sequence[str]) -> bool:
    """Whether a launcher's options, which end at the program, give a number of ranks."""
    options = itertools.takewhile(
        lambda text: os.sep not in text and not shutil.which(text), arguments
    )
    return any(re.fullmatch(r"--?(n|np|ntasks)(=?\d+)?", text) for text in options)


def _check_program(given: str, resolved: str, directory: Path) -> None:
    if shutil.which(directory / resolved if os.sep in resolved else resolved):
        return
    if (directory / resolved).is_file():
        raise SimulatorError(
            f'"{given}" is not executable. Run chmod +x on it, or put its interpreter first.'
        )
    advice = " Give each argument as its own item of the list." if " " in given else ""
    raise SimulatorError(f'there is no program "{given}" in {directory} or on the PATH.{advice}')


def _plain(value: float) -> float:
    """A whole number without its ".0", which a program that expects an integer would refuse."""
    whole = isinstance(value, numbers.Integral) or (value % 1 == 0 and abs(value) < 1e15)
    return int(value) if whole else float(value)


def _read(text: str, outputs: Sequence[str], times: Array) -> dict[str, Array]:
    """The outputs at ``times``, found by a ``time`` column or else one row each in order."""
    lines = [line for line in text.splitlines() if line.strip() and not line.startswith("#")]
    if not lines:
        raise SimulatorError("it wrote no CSV. Write one to standard output, or to {output}.")
    header, *rows = (
        [cell.strip() for cell in row] for row in csv.reader(lines, skipinitialspace=True)
    )
    for name in outputs:
        if name not in header:
            raise SimulatorError(f'its CSV has no column "{name}". The header is: {lines[0][:200]}')
    for number, row in enumerate(rows, start=1):
        if len(row) != len(header):
            raise SimulatorError(
                f"row {number} of its CSV has {len(row)} fields and the header {len(header)}: "
                f"{','.join(row)[:200]}"
            )
    if clock := next((name for name in header if name.casefold() == "time"), None):
        rows = [rows[index] for index in _rows_at(times, _column(header, rows, clock))]
    elif len(rows) != len(times):
        raise SimulatorError(
            f"its CSV has {len(rows)} rows for {len(times)} times. "
            'Write a row for each time, or add a column "time".'
        )
    return {name: _column(header, rows, name) for name in outputs}


def _column(header: Sequence[str], rows: Sequence[Sequence[str]], name: str) -> Array:
    if header.count(name) > 1:
        raise SimulatorError(f'its CSV has more than one column "{name}".')
    index, values = header.index(name), []
    for row in rows:
        try:
            values.append(float(row[index]))
        except ValueError:
            raise SimulatorError(f'"{row[index]}" in column "{name}" is not a number.') from None
    return np.array(values)


def _rows_at(times: Array, written: Array) -> NDArray[np.intp]:
    """The row of each time, allowing for a program that prints six significant figures."""
    order = np.argsort(written)
    gaps = np.concatenate([np.diff(times), np.diff(np.unique(written))])
    tolerance = np.minimum(1e-6 + 5e-6 * np.abs(times), np.nanmin(gaps, initial=1.0) / 4)
    first = np.searchsorted(written[order], times - tolerance, side="left")
    found = np.searchsorted(written[order], times + tolerance, side="right") - first
    for time, count in zip(times, found, strict=True):
        if count != 1:
            raise SimulatorError(f"its CSV has {count or 'no'} rows for time {time:g}.")
    rows: NDArray[np.intp] = order[first]
    return rows
