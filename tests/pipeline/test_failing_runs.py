"""Runs that misbehave fail alone, with their cause, and nothing hangs."""

import contextlib
import os
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from tests.campaigns import assert_runs_are_true, read_group, wait_for, write_campaign, write_model
from trajecta.cluster.existing import Census
from trajecta.pipeline import Campaign, InputError
from trajecta.pipeline.execution import sandbox, watch
from trajecta.pipeline.execution.model import BoundModel
from trajecta.pipeline.execution.sandbox import Package, Sandbox


def outcomes(misbehave, **limits):
    """Seeds 0 to 4 in one sandbox, where seed 2 misbehaves."""

    def simulator(params, seed, times):
        return misbehave() if seed == 2 else {"y": times + seed}

    model = BoundModel("test", simulator, [], {}, ["y"], np.arange(3.0))
    errors, values = [], []
    with contextlib.closing(Sandbox(Package.of(model, **limits))) as box:
        while (done := len(errors)) < 5:
            outcome = box.run(np.zeros((5 - done, 0)), np.arange(done, 5))
            errors += outcome.errors
            values += outcome.values[:, 0, 0].tolist()
    np.testing.assert_array_equal(values, [0, 1, np.nan, 3, 4])
    assert [bool(error) for error in errors] == [False, False, True, False, False]
    return errors[2]


@pytest.mark.parametrize(
    ("misbehave", "error"),
    [
        (lambda: 1 / 0, r"ZeroDivisionError: division by zero \(.*, line \d+"),
        (lambda: {"y": [1, np.nan, 3]}, '"y" is NaN at index 1'),
        (lambda: {"y": 5.0}, r"shape \(\); expected \(3,\)"),
        (lambda: {"z": [1, 2, 3]}, 'returned no "y"'),
        (lambda: [1, 2, 3], "returned list; expected a mapping"),
        (lambda: __import__("sys").exit(3), "SystemExit: 3"),
        (lambda: (print("last words", flush=True), os._exit(7)), r"exit code 7\.\nlast words"),
        (lambda: __import__("ctypes").string_at(0), "Segmentation fault"),
    ],
)
def test_a_bad_run_fails_alone_with_its_cause(misbehave, error):
    assert re.search(error, outcomes(misbehave))


def test_a_run_that_holds_the_gil_for_ever_is_timed_out_with_its_children(tmp_path):
    def hang():
        import subprocess

        child = subprocess.Popen(["sleep", "600"], start_new_session=True)
        (tmp_path / "pid").write_text(str(child.pid))
        re.match(r"(a+)+$", "a" * 99 + "b")

    assert "time limit of 2 s" in outcomes(hang, timeout=2)
    with contextlib.suppress(psutil.NoSuchProcess):
        child = psutil.Process(int((tmp_path / "pid").read_text()))
        wait_for(lambda: child.status() == psutil.STATUS_ZOMBIE, 10)


def test_a_run_that_eats_memory_is_stopped():
    def eat():
        import time

        held = np.ones(50_000_000)
        time.sleep(60)
        return held

    assert "over its limit of 300 MB" in outcomes(eat, memory=300_000_000)


def test_a_model_that_never_loads_is_timed_out(monkeypatch):
    class Stuck:
        def __reduce__(self):
            return __import__("time").sleep, (600,)

    monkeypatch.setattr(sandbox, "WARM_UP_SECONDS", 0.2)
    model = BoundModel("test", Stuck(), [], {}, ["y"], np.arange(3.0))
    with contextlib.closing(Sandbox(Package.of(model, timeout=0.2))) as box:
        assert "Timed out" in box.run(np.zeros((1, 0)), np.array([1])).errors[0]


def test_the_campaign_goes_on_and_tries_a_failed_run_again_only_on_request(tmp_path, client):
    broken = tmp_path / "broken"
    broken.touch()
    fault = (
        f"assert params['rate'] < 0.4 or not __import__('os').path.exists('{broken}'), 'too fast'"
    )
    campaign = Campaign.from_file(write_campaign(tmp_path, fault))
    campaign.run(client, quiet=True)
    broken.unlink()
    campaign.run(client, quiet=True)
    runs = read_group(campaign.store)
    np.testing.assert_array_equal(runs["status"], np.where(runs["x"][:, 0] < 0.4, 2, 3))
    (failure,) = campaign.status().failures
    assert (failure.count, failure.error) == (
        6,
        "AssertionError: too fast (model.py, line 9, in run)",
    )

    campaign.run(client, quiet=True, retry_failed=True)
    assert assert_runs_are_true(campaign.store).sizes["run"] == 24
    assert set(read_group(campaign.store)["error"].values) == {""}


def test_if_every_early_run_fails_it_stops_and_carries_on_once_mended(tmp_path, client):
    file = write_campaign(tmp_path, "params['typo']")
    large = {"design.points": 100}
    with pytest.raises(InputError, match=r"(?s)runs failed.*KeyError: 'typo' \(model.py, line 9"):
        Campaign.from_file(file, large).run(client, quiet=True)
    assert Campaign.from_file(file).status().planned > 0
    write_model(tmp_path)
    Campaign.from_file(file, large).run(client, quiet=True)
    assert assert_runs_are_true(file.with_suffix(".zarr")).sizes["run"] == 300


def test_a_run_that_keeps_killing_its_worker_fails_and_the_others_do_not(tmp_path):
    kill = "import os; params['rate'] > 0.4 and os.system(f'sleep 0.3; kill -9 {os.getppid()}')"
    overrides = {"design": {"points": 4, "replicates": 1}, "cluster.retries": 1}
    campaign = Campaign.from_file(write_campaign(tmp_path, kill), overrides)
    campaign.run(quiet=True)
    assert assert_runs_are_true(campaign.store).sizes["run"] == 3
    assert [failure.error for failure in campaign.status().failures] == [
        "Lost its worker 2 times (cluster.retries)."
    ]


@pytest.mark.parametrize("limit", [{}, {"cluster.run_timeout": 60}])
def test_a_run_that_may_have_hung_is_warned_of_unless_it_has_a_limit(
    tmp_path, client, monkeypatch, limit
):
    monkeypatch.setattr(watch, "HUNG_SECONDS", 0.3)
    monkeypatch.setattr(watch, "HUNG_FACTOR", 0)
    file = write_campaign(tmp_path, "__import__('time').sleep(params['rate'] > 0.45)")
    campaign = Campaign.from_file(file, limit)
    campaign.run(client, quiet=True)
    assert ("set cluster.run_timeout" in str(campaign.status().findings["notices"])) == (not limit)


def test_workers_that_are_connected_and_start_nothing_are_reported(tmp_path, client, monkeypatch):
    monkeypatch.setattr(watch, "UNSTARTED_SECONDS", 0.3)
    campaign = Campaign.from_file(write_campaign(tmp_path))
    frozen = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    monkeypatch.setattr(Census, "_check", lambda *_: None)
    with ThreadPoolExecutor() as background:
        try:
            for worker in frozen:
                worker.suspend()
            run = background.submit(campaign.run, client, quiet=True)
            wait_for(
                lambda: campaign.store.exists() and "no run has" in str(campaign.status().driver)
            )
        finally:
            for worker in frozen:
                worker.resume()
        run.result()
    (notice,) = campaign.status().findings["notices"]
    assert "with 2 workers connected and 2 waiting" in notice
