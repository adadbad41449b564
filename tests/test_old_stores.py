"""A store of every released format opens whole, and carries on."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from trajecta.pipeline import Campaign, export, read_status, write_report
from trajecta.pipeline.store.reader import FORMAT_VERSION


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_an_old_store_opens_and_resumes(version, tmp_path, client):
    shutil.copytree(
        Path(__file__).parent / f"stores/format-{version}", tmp_path, dirs_exist_ok=True
    )
    store = tmp_path / "old.zarr"
    old = xr.open_datatree(store, engine="zarr", chunks=None).load()
    assert old.attrs["format_version"] == version
    assert {"runs", "summary", "observations", "matches", "forecast"} <= set(old.children)
    status = read_status(store)
    assert (status.state, status.done) == ("finished", 14)
    assert status.matches == old["matches"].sizes["match"] > 0
    export(store, "forecast", tmp_path / "forecast.csv")
    write_report(store, tmp_path / "old.html")
    assert "forecast" in (tmp_path / "old.html").read_text()

    campaign = Campaign.from_file(tmp_path / "old.toml", {"method.runs": 20})
    runs = campaign.run(client, quiet=True)["runs"].to_dataset().load()
    xr.testing.assert_equal(runs.isel(run=slice(14)), old["runs"].to_dataset())
    expected = np.round(100 * runs["x"].values) * np.arange(1, 7) + runs["seed"].values[:, None] % 5
    np.testing.assert_array_equal(runs["cases"], expected)
    assert runs.sizes["run"] == 20


def test_a_damaged_store_of_the_first_release_is_repaired(tmp_path, client):
    shutil.copytree(Path(__file__).parent / "stores/format-1", tmp_path, dirs_exist_ok=True)
    (tmp_path / "old.zarr/runs/status/c.0").write_bytes(b"cut")
    Campaign.from_file(tmp_path / "old.toml").run(client, quiet=True)
    assert read_status(tmp_path / "old.zarr").done == 14
