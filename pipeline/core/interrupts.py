"""Stopping on a signal, but never in the middle of storing a run."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

# SLURM's warning before a time limit is conventionally SIGUSR1.
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)
HAND_OVER = signal.SIGUSR2
"""Sent by a submitted driver's job when another job is to carry on."""


class Stopped(KeyboardInterrupt):
    """A signal asked the driver to stop. ``args[0]`` is that signal."""


class _Gate(threading.local):
    shut = False
    waiting: Stopped | None = None
    last_signal = 0


_gate = _Gate()


@contextlib.contextmanager
def stoppable() -> Iterator[None]:
    """Raise `Stopped` on a stop signal. One that is ignored, as SIGHUP under nohup, stays so."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # A shell ignores SIGINT in a background job, to spare it a Ctrl-C that is meant for another.
    heeded = [each for each in STOP_SIGNALS if signal.getsignal(each) != signal.SIG_IGN]
    _gate.last_signal = 0
    before = {each: signal.signal(each, _stop) for each in heeded}
    try:
        yield
    finally:
        for each, handler in before.items():
            signal.signal(each, handler or signal.SIG_DFL)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold a stop back until the block ends. A second signal is obeyed at once."""
    _gate.shut = True
    try:
        yield
    finally:
        waiting, _gate.waiting, _gate.shut = _gate.waiting, None, False
    if waiting:
        raise waiting


def handing_over() -> bool:
    """Whether the driver is stopping for a successor, for which runs under way should finish."""
    return _gate.last_signal == HAND_OVER


def _stop(number: int, frame: FrameType | None) -> None:
    _gate.last_signal = number
    stop = Stopped(signal.Signals(number))
    if not _gate.shut or _gate.waiting:
        raise stop
    _gate.waiting = stop
