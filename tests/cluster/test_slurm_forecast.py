import numpy as np
import pytest

from tests.campaigns import read_group, trajecta, write_campaign
from tests.cluster.support import queued, wait_for
from trajecta.cluster.slurm.commands import job_name

pytestmark = [pytest.mark.slurm, pytest.mark.usefixtures("slurm"), pytest.mark.timeout(600)]


def test_a_submitted_forecast_runs_on_slurms_workers(tmp_path):
    file, store = write_campaign(tmp_path), tmp_path / "toy.zarr"
    submit = ["submit", file, "--forecast", "--set=forecast.until=20", "--set=cluster.kind=slurm"]
    assert trajecta(*submit).returncode == 2  # There is nothing to forecast from yet.
    assert trajecta("run", file).returncode == 0
    submitted = trajecta(*submit, "--set=cluster.workers=1")
    assert submitted.returncode == 0, submitted.stderr
    wait_for(lambda: not queued(job_name(tmp_path / "toy.zarr.work", "driver")))
    forecast = read_group(store, "forecast")
    assert forecast["time"][-1] == 20
    history = read_group(store)["double"].values[forecast["run"]]
    np.testing.assert_array_equal(forecast["double"][0, :, :11], history)
