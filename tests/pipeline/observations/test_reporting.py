"""Observations within whole campaigns."""

import numpy as np
import pytest

from tests.campaigns import read_group, trajecta
from trajecta.pipeline import Campaign
from trajecta.pipeline.core.errors import InputError

MODEL = """\
import numpy as np

def run(params, seed, times):
    assert set(params) == {"width"}, "reporting parameters reached the simulator"
    mean = 5000 * np.exp(-0.5 * ((times - 30) / params["width"]) ** 2)
    return {"cases": np.random.default_rng(seed).poisson(mean)}
"""

CAMPAIGN = """\
[simulator]
function = "model.py:run"
outputs = { cases = "new" }
start = 2020-02-29
times = { start = 0, stop = 70, step = 1 }

[parameters]
width = { low = 8, high = 12 }
reported = { low = 0.1, high = 0.6 }
lag = { low = 0, high = 8 }

[observations.cases]
file = "cases.csv"
kind = "new"
weeks = "mmwr"
fraction = "reported"
delay = "lag"

[design]
points = 300
replicates = 1
kind = "sobol"

[method]
name = "ensemble"
tolerance = 0.2
"""


@pytest.fixture
def file(tmp_path):
    """Weekly reports of 30% of the cases, four days late."""
    daily = 0.3 * 5000 * np.exp(-0.5 * ((np.arange(1, 71) - 4 - 30) / 10) ** 2)
    rows = [f"2020;{10 + k};{count:.0f}\n" for k, count in enumerate(daily.reshape(10, 7).sum(1))]
    (tmp_path / "cases.csv").write_text("Year;Week;Cases\n" + "".join(rows) + "2020;20;NA\n")
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "reports.toml").write_text(CAMPAIGN, encoding="utf-8-sig")
    return tmp_path / "reports.toml"


def test_a_campaign_recovers_the_reporting_fraction_and_delay(file, client):
    Campaign.from_file(file).run(client, quiet=True)
    runs, matches = (read_group(file.with_suffix(".zarr"), group) for group in ("runs", "matches"))
    assert (runs["status"] == 2).sum() == 300
    matched = runs["x"].values[matches["run"].values]
    assert len(matched) >= 3
    assert (abs(matched.mean(axis=0) - [10, 0.3, 4]) < [0.4, 0.04, 0.6]).all()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"parameters.lag.low": -1}, "lag.low: .* cannot be negative"),
        ({"observations.cases.fraction": "reports"}, 'fraction: .* Did you mean "reported"'),
    ],
)
def test_a_reporting_parameter_must_exist_and_not_be_negative(file, client, overrides, message):
    with pytest.raises(InputError, match=message):
        Campaign.from_file(file, overrides).run(client, quiet=True)


def test_data_prints_the_series_and_explains_itself_apart(file):
    result = trajecta("data", file)
    lines = result.stdout.splitlines()
    assert lines[:2] == ["output,time,date,value", "cases,7,2020-03-07,136"]
    assert len(lines) == 11
    assert "separated by semicolons" in result.stderr
    assert result.stderr.count("Warning") == 1
