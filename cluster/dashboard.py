"""Dask's dashboard, with the caller's pages in it."""

from __future__ import annotations

import asyncio
import getpass
import importlib
import socket
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from distributed import Scheduler
from tornado import web

from trajecta.cluster.pool import Page

if TYPE_CHECKING:
    from bokeh.document import Document


def serve_on_demand(scheduler: Scheduler, pages: Mapping[str, Page]) -> None:
    """Build the dashboard at the first visit: loading Bokeh would double the time to start."""
    applications = scheduler.http_application.applications

    class FirstVisit(web.RequestHandler):
        async def get(self) -> None:
            await asyncio.to_thread(importlib.import_module, "distributed.dashboard.scheduler")
            if placeholder in applications:
                applications.remove(placeholder)
                _build(scheduler, pages)
            self.redirect("/" + (self.request.uri or "").lstrip("/\\"))

    placeholder = web.Application([(r".*", FirstVisit)])
    applications.append(placeholder)


def _build(scheduler: Scheduler, pages: Mapping[str, Page]) -> None:
    from distributed.dashboard import scheduler as dashboard

    # Dask has no hook for more pages, only this table, which other schedulers here share.
    standard = dashboard.applications
    dashboard.applications = standard | {
        f"/{name}": partial(_framed, page) for name, page in pages.items()
    }
    try:
        dashboard.template_variables(scheduler)["pages"][:0] = pages
        dashboard.connect(scheduler.http_application, scheduler.http_server, scheduler)
    finally:
        dashboard.applications = standard


def _framed(page: Page, _: Scheduler, variables: dict[str, Any], document: Document) -> None:
    """Draw a page under Dask's navigation bar."""
    from distributed.dashboard.components.scheduler import BOKEH_THEME, env

    document.template = env.get_template("simple.html")
    document.template_variables.update(variables)
    document.theme = BOKEH_THEME
    page(document)


def link(scheduler: Scheduler) -> str:
    host, port = scheduler.http_server.address, scheduler.http_server.port
    return f"http://{socket.gethostname() if host == '0.0.0.0' else host}:{port}/status"


def tunnel(scheduler: Scheduler, *, through: str | None = None) -> str:
    """The command, for the user's own computer, that reaches this machine's dashboard."""
    host, port = scheduler.http_server.address, scheduler.http_server.port
    try:
        user = f"{getpass.getuser()}@"
    except (KeyError, OSError):  # a container's user may have no name
        user = ""
    jump = f"-J {user}{through} " if through else ""
    target = "127.0.0.1" if host == "0.0.0.0" else host
    return f"ssh -N -L {port}:{target}:{port} {jump}{user}{socket.gethostname()}"
