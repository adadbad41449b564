"""The real command, stopped and started again."""

import contextlib
import json
import os
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest

from tests.campaigns import (
    COMMAND,
    assert_runs_are_true,
    read_group,
    trajecta,
    wait_for,
    write_campaign,
)
from trajecta.pipeline import Campaign, read_status
from trajecta.pipeline.results import status_text


@contextlib.contextmanager
def driver(file, *settings):
    process = subprocess.Popen(
        [*COMMAND, "run", file, *(f"--set={each}" for each in settings)],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    with process:
        try:
            yield process
        finally:
            process.kill()


def done(store):
    return read_status(store).done if store.exists() else 0


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def identities(runs):
    """Bit for bit, since a run killed between its values and its timing has a NaN start."""
    columns = (runs[name].values.view(np.int64).tolist() for name in ("run", "seed", "started"))
    return set(zip(*columns, strict=True))


def test_killed_at_random_moments_a_search_keeps_every_run_and_each_equals_its_replay(tmp_path):
    file = write_campaign(tmp_path, "__import__('time').sleep(0.1)")
    store, rng = file.with_suffix(".zarr"), np.random.default_rng(0)
    settings = ("method.name=search", "method.runs=100", "method.tolerance=0.05")
    kept = set()
    for progress in (0, 5, 20, 12, 12):
        with driver(file, *settings) as process:
            wanted = done(store) + progress
            wait_for(lambda: store.exists() and done(store) >= min(wanted, 100))  # noqa: B023
            time.sleep(rng.uniform(0, 0.3))
            family = psutil.Process(process.pid).children(recursive=True)
            seen = done(store)
            process.kill()
        wait_for(lambda: all(map(is_gone, family)), 30)  # noqa: B023
        runs = assert_runs_are_true(store)
        now = identities(runs)
        assert kept <= now
        assert len(now) >= seen
        kept = now
        status = read_status(store)
        if status.best_distance is not None:
            assert 0 < status.scored <= len(now)
            lags = f"in the first {status.scored} run" in status_text.summary(status)
            assert lags == (status.scored < len(now))

    result = trajecta("run", file, *(f"--set={each}" for each in settings))
    assert result.returncode == 0, result.stderr
    runs = assert_runs_are_true(store)
    assert runs.sizes["run"] == read_group(store).sizes["run"] == 100
    assert kept <= identities(runs)
    assert Campaign.from_file(file).replay(99).identical


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_live_campaign_is_private_exclusive_readable_and_stops_cleanly(tmp_path, stop):
    file = write_campaign(tmp_path, "__import__('time').sleep(0.2)")
    store = file.with_suffix(".zarr")
    with driver(file, "design.points=2000", "design.kind=sobol") as process:
        wait_for(lambda: done(store) >= 3)
        family = [leader := psutil.Process(process.pid), *leader.children(recursive=True)]
        if stop == signal.SIGINT:
            sockets = [each for member in family for each in member.net_connections()]
            assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
            second = trajecta("run", file)
            assert second.returncode == 2
            assert f"process {process.pid}" in second.stderr
            assert json.loads(trajecta("status", store, "--json").stdout)["state"] == "running"
            assert assert_runs_are_true(store).sizes["run"] >= 3
        os.killpg(process.pid, stop)
        _, errors = process.communicate(timeout=60)
    assert process.returncode == 1
    assert errors.splitlines()[-1].startswith("Stopped.")
    assert "Dashboard: http://127.0.0.1:" in errors
    assert "Traceback" not in errors
    wait_for(lambda: all(map(is_gone, family)), 30)
    status = read_status(store)
    assert (status.state, status.failed, status.done + status.planned) == ("stopped", 0, 6000)
    assert assert_runs_are_true(store).sizes["run"] == status.done
