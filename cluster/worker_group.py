"""The program that keeps the workers of one machine, or of one batch job, alive.

It imports Dask once and forks each worker, so that workers start together and a dead one is back in
a moment. It ends when they have all drained, when the scheduler is gone, or when they keep failing.
"""

from __future__ import annotations

import argparse
import gc
import itertools
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import time
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path

from distributed.comm.addressing import get_address_host_port

from trajecta.cluster.dask_internals import Exit, kill_descendants
from trajecta.cluster.keys import security_from
from trajecta.cluster.runsize import Share, share_out
from trajecta.cluster.worker import CONNECT_SECONDS, serve

# Failures in a row, for each worker, that end the group; and the life that breaks such a row.
FAILURES = 3
SETTLED_SECONDS = 60
REACH_SECONDS = 10


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", help="the Dask scheduler")
    parser.add_argument("--workers", type=int, required=True)
    parser.add_argument("--name", required=True, help="workers are named NAME-0, NAME-1, ...")
    parser.add_argument("--keys", type=Path, help="the folder with the TLS key")
    parser.add_argument("--cores-each", type=int, default=1)
    parser.add_argument("--gpus-each", type=int, default=0)
    parser.add_argument("--path", action="append", default=[], help="a folder to import from")
    parser.add_argument("--lifeline", action="store_true", help="end when standard input does")
    return parser.parse_args()


def why_unreachable(address: str, keys: Path | None) -> str | None:
    """None if our scheduler answers. A dead driver's jobs should free their nodes at once."""
    here = socket.gethostname()
    if keys and not keys.exists():
        return (
            f"{here} does not see {keys}. Either the driver has ended, or the store must be moved "
            "to a file system that both machines share."
        )
    try:
        with socket.create_connection(get_address_host_port(address), REACH_SECONDS) as plain:
            plain.settimeout(CONNECT_SECONDS)  # It is there, but may have many others to greet.
            if security := security_from(keys):
                security.get_connection_args("worker")["ssl_context"].wrap_socket(plain).close()
    except OSError as error:
        return (
            f"{here} cannot reach the scheduler at {address}: {error}. Either the driver has "
            "ended, or cluster.interface must name a network that both machines share, or the "
            "driver's host accepts no incoming connection. In that case use trajecta run on a host "
            'that does, such as a login node, or submit with kind = "local".'
        )
    return None


def run_worker(options: argparse.Namespace, name: str, share: Share, scratch: str) -> None:
    share.take()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # A worker dies without tidying up, so its temporary files go where the group will.
    os.environ["TMPDIR"] = tempfile.tempdir = scratch
    serve(options.address, name=name, keys=options.keys, scratch=scratch)


def keep_alive(options: argparse.Namespace, scratch: str) -> None:
    names = (f"{options.name}-{number}" for number in itertools.count())
    started: dict[BaseProcess, tuple[float, Share]] = {}

    def start(share: Share) -> None:
        process = multiprocessing.get_context("fork").Process(
            target=run_worker, args=(options, next(names), share, scratch)
        )
        process.start()
        started[process] = time.monotonic(), share

    try:
        shares = share_out(options.workers, cores=options.cores_each, gpus=options.gpus_each)
    except ValueError as error:
        sys.exit(str(error))
    if unreachable := why_unreachable(options.address, options.keys):
        sys.exit(unreachable)
    gc.freeze()  # or each worker's collector would touch, and so copy, all of Dask's pages
    for share in shares:
        start(share)
    lifeline = [sys.stdin.fileno()] if options.lifeline else []
    failures = 0
    while started:
        # The timeout is for a dead worker whose own child still holds the sentinel open.
        if set(wait([*lifeline, *(p.sentinel for p in started)], timeout=1)) & set(lifeline):
            return
        for process in [p for p in started if not p.is_alive()]:
            since, share = started.pop(process)
            if time.monotonic() - since > SETTLED_SECONDS:
                failures = 0
            if process.exitcode == Exit.DRAINED:
                continue
            print(f"A worker ended with status {process.exitcode}.", file=sys.stderr)
            # A kill from outside is a run's doing or the machine's, and the driver bounds those.
            failures += process.exitcode not in (-signal.SIGKILL, -signal.SIGTERM)
            if failures >= FAILURES * options.workers:
                sys.exit(f"Workers failed {failures} times in a row.")
            if not (unreachable := why_unreachable(options.address, options.keys)):
                start(share)
            elif process.exitcode == Exit.DISCONNECTED or not started:
                sys.exit(unreachable)  # Otherwise the rest may be finishing for the next driver.


def main() -> None:
    options = parse_arguments()
    # Last on the path, where the user's files can be imported but shadow nothing.
    sys.path.extend(folder for folder in options.path if folder not in sys.path)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # Some sites export a TMPDIR that exists on the login node only; tempfile passes over it.
    with tempfile.TemporaryDirectory(prefix="trajecta-", ignore_cleanup_errors=True) as scratch:
        try:
            keep_alive(options, scratch)
        finally:
            kill_descendants()
    os._exit(0)  # the driver is waiting, and unloading Dask takes longer than all the rest


if __name__ == "__main__":
    main()
