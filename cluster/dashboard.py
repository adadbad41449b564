"""Dask's dashboard, with the caller's pages in it."""

from __future__ import annotations

import asyncio
import getpass
import importlib
import os
import socket
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from distributed import Scheduler
from distributed.comm.utils import get_tcp_server_address
from tornado import web

from trajecta.cluster.launch import LOGIN_HOST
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
    host, port = get_tcp_server_address(scheduler.http_server)[:2]
    return f"http://{socket.gethostname() if host == '0.0.0.0' else host}:{port}/status"


def tunnel(scheduler: Scheduler) -> str:
    """The command, for the user's own computer, that reaches this machine's dashboard."""
    host, port = get_tcp_server_address(scheduler.http_server)[:2]
    try:
        user = f"{getpass.getuser()}@"
    except (KeyError, OSError):  # a container's user may have no name
        user = ""
    # A compute node is reached through the login node that its job came from.
    login = os.environ.get(LOGIN_HOST) or os.environ.get("SLURM_SUBMIT_HOST")
    jump = f"-J {user}{login} " if login and login != socket.gethostname() else ""
    target = "127.0.0.1" if host == "0.0.0.0" else host
    return f"ssh -N -L {port}:{target}:{port} {jump}{user}{socket.gethostname()}"
