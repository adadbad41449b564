"""A Dask scheduler inside the driver's process, which keeps quiet on the user's terminal."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from distributed import Client, SpecCluster

from trajecta.cluster import dashboard
from trajecta.cluster.dask_internals import LeanScheduler, require_internals
from trajecta.cluster.errors import ClusterInputError
from trajecta.cluster.keys import security_from
from trajecta.cluster.pool import Pool
from trajecta.cluster.settings import ClusterSettings
from trajecta.cluster.worker import NO_SAMPLING

# Dask gives some children a handler of their own, so their parents' would not catch them.
NOISY_LOGGERS = (
    "asyncio",
    "bokeh",
    "distributed",
    "distributed.client",
    "distributed.gc",
    "tornado",
    "tornado.application",
)


def _is_not_a_stray_timer(record: logging.LogRecord) -> bool:
    """Tornado's timers can outlive their event loop, and asyncio complains as they are freed."""
    error = record.exc_info[1] if record.exc_info else None
    stray = isinstance(error, TimeoutError) and error.args == ("Timeout",)
    return not (stray and "never retrieved" in record.getMessage())


@contextmanager
def library_logs_to(log: Path) -> Iterator[None]:
    """Send what Dask and its web server log to a file, and nowhere else."""
    logging.getLogger("asyncio").addFilter(_is_not_a_stray_timer)  # for good: they go at exit
    log.parent.mkdir(exist_ok=True)
    handler = logging.FileHandler(log, mode="w", encoding="utf-8", delay=True)
    handler.setFormatter(logging.Formatter("%(asctime)s %(name)s %(levelname)s %(message)s"))
    handler.setLevel(logging.WARNING)
    loggers = [logging.getLogger(name) for name in NOISY_LOGGERS]
    before = [(logger.handlers, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.handlers, logger.propagate = [handler], False
    try:
        yield
    finally:
        for logger, (handlers, propagate) in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = handlers, propagate
        handler.close()


@contextmanager
def host(
    settings: ClusterSettings, *, name: str, listen_on: str, keys: Path | None, logs: Path
) -> Iterator[tuple[Pool, LeanScheduler]]:
    """A pool with no workers yet."""
    require_internals()
    options = {
        "host": listen_on,
        "port": 0,
        "dashboard": False,
        "dashboard_address": settings.dashboard,
        "allowed_failures": settings.retries,
        "security": security_from(keys),
    }
    # Run times differ widely, so a task that waits behind a slow one should move on soon.
    config = NO_SAMPLING | {"distributed.scheduler.work-stealing-interval": "100ms"}
    with ExitStack() as stack:
        stack.enter_context(library_logs_to(logs / "scheduler.log"))
        stack.enter_context(dask.config.set(config))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Port \d+ is already in use")
            cluster = stack.enter_context(_start(options, name))
        client = stack.enter_context(Client(cluster, timeout=120))
        scheduler = cluster.scheduler
        pool = Pool(
            client,
            slots=lambda: len(scheduler.in_service()),
            dashboard=dashboard.link(scheduler),
            tunnel=dashboard.tunnel(scheduler),
        )
        scheduler.serve_on_demand(pool.pages)
        yield pool, scheduler


def _start(options: dict[str, Any], name: str) -> SpecCluster:
    try:
        spec = {"cls": LeanScheduler, "options": options}
        return SpecCluster(scheduler=spec, security=options["security"], name=name)
    except RuntimeError as error:
        if not isinstance(error.__cause__, OSError):
            raise
        raise ClusterInputError(
            f"cluster.dashboard: cannot listen on {options['dashboard_address']}: "
            f"{error.__cause__}. Give an address of this machine, or only a port."
        ) from error
