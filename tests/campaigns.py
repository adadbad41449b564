"""A small user's campaign, and the command line, for tests to drive."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

COMMAND = [sys.executable, "-P", "-m", "trajecta.pipeline.cli"]

GROWTH = """\
import numpy as np

def growth(params, seed, times):
    steps = np.random.default_rng(seed).normal(0, 0.05, len(times))
    cases = params["size"] * np.exp(params["rate"] * times + steps.cumsum())
    return {"cases": cases, "double": 2 * cases}

def run(params, seed, times):
    BEFORE
    return growth(params, seed, times)
"""

CAMPAIGN = """\
[simulator]
function = "model.py:run"
outputs = { cases = "level", double = "level" }
times = { start = 0, stop = 10, step = 1 }

[parameters]
rate = { low = 0.1, high = 0.5 }
size = { low = 5, high = 20 }

[observations.cases]
file = "cases.csv"
time = "day"
column = "cases"
kind = "level"

[design]
points = 8
replicates = 3

[method]
name = "ensemble"
tolerance = 0.4
posterior = false

[cluster]
workers = 2
dashboard = 0
"""

DAYS = np.array([2, 5, 8])
CASES = np.array([18, 45, 110])


def write_model(folder, before="pass"):
    """``before`` is a line of Python that each run starts with."""
    (folder / "model.py").write_text(GROWTH.replace("BEFORE", before))


def write_cases(folder, cases=CASES):
    rows = "".join(f"{day},{count}\n" for day, count in zip(DAYS, cases, strict=True))
    (folder / "cases.csv").write_text("day,cases\n" + rows)


def write_campaign(folder, before="pass"):
    write_model(folder, before)
    write_cases(folder)
    (folder / "toy.toml").write_text(CAMPAIGN)
    return folder / "toy.toml"


def growth(x, seed):
    """What the toy model gives, worked out here and not by the code under test."""
    model = {}
    exec(GROWTH, model)
    return model["growth"]({"rate": x[0], "size": x[1]}, int(seed), np.arange(11.0))["cases"]


def trajecta(*arguments, cwd=None):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, check=False
    )


def read_group(store, group="runs"):
    """As someone without Trajecta would."""
    return xr.open_zarr(store, group=group, chunks=None).load()


def assert_runs_are_true(store):
    """Every done run is the model's own answer, and no (x, seed) is there twice."""
    runs = read_group(store)
    used = runs.isel(run=runs["status"].values > 0)
    jobs = np.c_[used["x"].values, used["seed"].values]
    assert len(np.unique(jobs, axis=0)) == len(jobs)
    done = used.isel(run=used["status"].values == 2)
    expected = [
        growth(x, seed) for x, seed in zip(done["x"].values, done["seed"].values, strict=True)
    ]
    np.testing.assert_array_equal(done["cases"].values, np.reshape(expected, (-1, 11)))
    np.testing.assert_array_equal(done["double"].values, 2 * done["cases"].values)
    return done


def wait_for(condition, seconds=120, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(pause)
    return result


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
