"""Progress and warnings on standard error: a live bar on a terminal, plain lines elsewhere."""

from __future__ import annotations

import sys
import time
from dataclasses import dataclass

import rich.console
from rich.progress import BarColumn, TaskID, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar
from rich.table import Column

from trajecta.pipeline.core.text import counted

LONGEST_PAUSE = 300.0


@dataclass(frozen=True)
class Progress:
    done: int
    failed: int
    total: int
    workers: int
    note: str = ""
    """Why workers are awaited."""
    matches: int = 0
    distinct_seeds: int = 0
    best_distance: float | None = None

    def __str__(self) -> str:
        parts = [f"{self.done:,}/{self.total:,} runs"]
        if self.failed:
            parts.append(f"{self.failed:,} failed")
        if self.best_distance is not None:
            parts.append(f"best distance {self.best_distance:.3g}")
            parts.append(
                f"{counted(self.matches, 'match')} ({counted(self.distinct_seeds, 'seed')})"
            )
        parts.append(counted(self.workers, "worker") + (f" ({self.note})" if self.note else ""))
        return ", ".join(parts)


class Console:
    """With ``quiet`` it prints warnings only."""

    def __init__(self, *, quiet: bool = False) -> None:
        self.warnings: list[str] = []
        self._quiet = quiet
        self._console = rich.console.Console(
            stderr=True, highlight=False, markup=False, emoji=False
        )
        self._bar: tuple[Bar, TaskID] | None = None
        self._began = time.monotonic()
        self._last_line: tuple[Progress | None, float] = None, 0.0

    def say(self, text: str) -> None:
        if not self._quiet:
            self._print(text)

    def warn(self, text: str) -> None:
        """Each warning is given once."""
        if text not in self.warnings:
            self.warnings.append(text)
            self._print(f"Warning: {text}")

    def show(self, progress: Progress) -> None:
        if self._quiet:
            return
        if self._console.is_terminal:
            bar, task = self._bar = self._bar or self._start_bar()
            bar.update(
                task, completed=progress.done, total=progress.total, description=str(progress)
            )
            return
        elapsed = time.monotonic() - self._began
        # Lines thin out, so that the log of a day-long job stays readable.
        last, quiet_since = self._last_line
        pause = LONGEST_PAUSE if progress == last else min(max(5.0, elapsed / 10), LONGEST_PAUSE)
        if last is None or elapsed >= quiet_since + pause or progress.note not in ("", last.note):
            self._last_line = progress, elapsed
            self._print(f"[{time.strftime('%H:%M:%S')}] {progress}")

    def end_progress(self) -> None:
        if self._bar:
            self._bar[0].stop()
            self._bar = None

    def _print(self, text: str) -> None:
        if self._bar:
            self._console.print(text, soft_wrap=True)
        else:
            print(text, file=sys.stderr, flush=True)

    def _start_bar(self) -> tuple[Bar, TaskID]:
        text = TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=False))
        bar = Bar(BarColumn(20), TimeElapsedColumn(), text, console=self._console, transient=True)
        bar.start()
        return bar, bar.add_task("")
