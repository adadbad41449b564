"""How to reach Dask's dashboard."""

from __future__ import annotations

import getpass
import os
import socket

from trajecta.cluster.dask_internals import LeanScheduler
from trajecta.cluster.launch import LOGIN_HOST


def link(scheduler: LeanScheduler) -> str:
    host, port = scheduler.http_address()
    return f"http://{socket.gethostname() if host == '0.0.0.0' else host}:{port}/status"


def tunnel(scheduler: LeanScheduler) -> str:
    """The command, for the user's own computer, that reaches this machine's dashboard."""
    host, port = scheduler.http_address()
    try:
        user = f"{getpass.getuser()}@"
    except (KeyError, OSError):  # a container's user may have no name
        user = ""
    # A compute node is reached through the login node that its job came from.
    login = os.environ.get(LOGIN_HOST) or os.environ.get("SLURM_SUBMIT_HOST")
    jump = f"-J {user}{login} " if login and login != socket.gethostname() else ""
    target = "127.0.0.1" if host == "0.0.0.0" else host
    return f"ssh -N -L {port}:{target}:{port} {jump}{user}{socket.gethostname()}"
