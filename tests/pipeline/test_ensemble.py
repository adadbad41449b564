"""The ensemble from campaign file to store, on real Dask workers."""

import resource
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from tests.campaigns import (
    CASES,
    COMMAND,
    DAYS,
    assert_runs_are_true,
    read_group,
    write_campaign,
    write_cases,
)
from trajecta.pipeline import Campaign, InputError, export
from trajecta.pipeline.calibration import summary
from trajecta.pipeline.store.columns import Column


def run(file, client, **overrides):
    dotted = {key.replace("__", "."): value for key, value in overrides.items()}
    return Campaign.from_file(file, dotted).run(client, quiet=True)


def assert_summary_is_true(store):
    runs, summarised = read_group(store), read_group(store, "summary")
    assert summarised["count"].sum() == (runs["status"] == 2).sum()
    for point in range(summarised.sizes["point"]):
        here = summarised.isel(point=point)
        own = (runs["x"].values == here["x"].values).all(axis=1) & (runs["status"].values == 2)
        values = runs["cases"].values[own]
        assert here["count"] == len(values)
        quantiles = np.quantile(values, here["quantile"].values, axis=0)
        np.testing.assert_allclose(here["cases_quantile"], quantiles)
        np.testing.assert_allclose(here["cases_mean"], values.mean(axis=0))
        np.testing.assert_allclose(here["cases_variance"], values.var(axis=0, ddof=1))
        np.testing.assert_allclose(here["cases_skewness"], stats.skew(values), atol=1e-9)
        np.testing.assert_allclose(here["cases_kurtosis"], stats.kurtosis(values), atol=1e-9)


def assert_matches_are_true(store, cases, tolerance):
    runs, matches = read_group(store), read_group(store, "matches")
    differences = np.log1p(runs["cases"].sel(time=DAYS).values) - np.log1p(cases)
    distance = np.sqrt(np.mean(differences**2, axis=1))
    expected = [run for run in np.argsort(distance) if distance[run] <= tolerance]
    assert 0 < len(expected) < len(distance)
    assert matches["run"].values.tolist() == expected
    np.testing.assert_allclose(matches["distance"].sel(output="cases"), distance[expected])


@pytest.fixture(scope="module")
def finished(tmp_path_factory, client):
    file = write_campaign(tmp_path_factory.mktemp("finished"))
    return file, run(file, client)


@pytest.mark.filterwarnings("error")
def test_the_store_holds_every_run_its_summary_and_the_matches(finished):
    file, tree = finished
    store = file.with_suffix(".zarr")
    assert isinstance(tree, xr.DataTree)
    assert set(tree.children) == {"runs", "summary", "observations", "matches"}
    assert tree.attrs["format_version"] == 1
    assert tree.attrs["campaign"]["design"]["points"] == 8
    assert assert_runs_are_true(store).sizes["run"] == 24
    assert_summary_is_true(store)
    assert_matches_are_true(store, CASES, 0.4)
    np.testing.assert_array_equal(read_group(store, "observations")["cases"], CASES)
    assert not store.with_name("toy.zarr.work").exists()


def test_a_finished_campaign_runs_nothing_more(finished):
    file, _ = finished
    before = read_group(file.with_suffix(".zarr"))
    # Nothing listens there, so this would fail if it wanted a worker.
    run(file, None, cluster={"kind": "scheduler", "address": "tcp://127.0.0.1:9"})
    xr.testing.assert_identical(read_group(file.with_suffix(".zarr")), before)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_exported_runs_import_to_the_same_summary(finished, tmp_path, ending):
    file, _ = finished
    export(file.with_suffix(".zarr"), "runs", tmp_path / f"runs.{ending}")
    tree = Campaign(
        directory=tmp_path,
        simulator={"runs": f"runs.{ending}", "outputs": {"cases": "level", "double": "level"}},
        parameters={"rate": (0.1, 0.5), "size": (5, 20)},
    ).run(quiet=True)
    xr.testing.assert_equal(
        tree["summary"].to_dataset(), read_group(file.with_suffix(".zarr"), "summary")
    )


@pytest.mark.parametrize(
    ("command", "name"), [("export", "runs.csv"), ("export", "runs.parquet"), ("report", "a.html")]
)
def test_an_output_that_does_not_fit_leaves_the_old_file(finished, tmp_path, command, name):
    (tmp_path / name).write_text("old")
    result = subprocess.run(
        [*COMMAND, command, finished[0], "--output", tmp_path / name],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)),
    )
    assert result.returncode == 1
    assert result.stderr.endswith("Free some space, or give another --output.\n")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("command", ["export", "status"])
def test_standard_output_on_a_full_disk_gives_a_message(finished, command):
    with Path("/dev/full").open("w") as full:
        result = subprocess.run(
            [*COMMAND, command, finished[0]], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert result.returncode == 1
    assert result.stderr == "Cannot write (No space left on device). Free some space.\n"


def test_the_store_keeps_no_shell_lines(tmp_path, client):
    secret = {"prologue": ["export TOKEN=secret"], "account": "epi"}
    cluster = {"kind": "slurm", "driver": secret, **secret}
    recorded = run(write_campaign(tmp_path), client, cluster=cluster).attrs["campaign"]["cluster"]
    assert recorded["account"] == recorded["driver"]["account"] == "epi"
    assert "secret" not in str(recorded)


def test_matches_and_summaries_export_as_tables(finished, tmp_path):
    store = finished[0].with_suffix(".zarr")
    export(store, "matches", tmp_path / "matches.csv")
    export(store, "summary", tmp_path / "summary.csv")
    matches, table = pd.read_csv(tmp_path / "matches.csv"), pd.read_csv(tmp_path / "summary.csv")
    assert list(matches) == ["run", "seed", "rate", "size", "distance"]
    np.testing.assert_allclose(
        matches[["rate", "size"]], read_group(store)["x"][matches["run"].values]
    )
    median = table.query("output == 'double' and point == 3 and time == 7")["q0.5"].item()
    stored = read_group(store, "summary")["double_quantile"].sel(point=3, quantile=0.5, time=7)
    assert median == pytest.approx(stored.item())
    with pytest.raises(InputError, match='no "posterior"'):
        export(store, "posterior", tmp_path / "posterior.csv")
    assert not (tmp_path / "posterior.csv").exists()


def test_a_campaign_grows_and_is_rescored_without_touching_its_runs(tmp_path, client):
    file = write_campaign(tmp_path)
    store = file.with_suffix(".zarr")
    run(file, client)
    first = read_group(store)
    run(file, client, method__runs=45)
    assert read_group(store, "summary")["count"].values.tolist() == [3] * 15
    run(file, client, design__replicates=4)
    assert read_group(store, "summary")["count"].values.tolist() == [4] * 15
    write_cases(tmp_path, CASES * 2)
    run(file, client)
    xr.testing.assert_identical(read_group(store).isel(run=slice(24)), first)
    assert assert_runs_are_true(store).sizes["run"] == 60
    assert_summary_is_true(store)
    assert_matches_are_true(store, CASES * 2, 0.4)


def test_workers_write_whole_chunks_of_a_large_ensemble(tmp_path, client, monkeypatch):
    adopted, adopt = [], Column.adopt
    monkeypatch.setattr(Column, "adopt", lambda *args: (adopted.append(args[1]), adopt(*args)))

    def ramp(params, seed, times):
        return {"y": params["slope"] * times + seed % 7}

    tree = Campaign(
        directory=tmp_path,
        simulator={"function": ramp, "outputs": {"y": "level"}, "times": range(200)},
        parameters={"slope": (0, 1)},
        design={"points": 50, "replicates": 200},
    ).run(client, quiet=True)
    runs = tree["runs"].to_dataset().load()
    expected = runs["x"].values * runs["time"].values + runs["seed"].values[:, None] % 7
    assert adopted
    np.testing.assert_array_equal(runs["y"], expected)
    np.testing.assert_allclose(
        tree["summary"]["y_mean"], expected.reshape(50, 200, -1).mean(axis=1)
    )
    assert len(set(runs["worker"].values)) == 2


def test_unequal_replicates_are_summarised_in_bounded_pieces(tmp_path, client, monkeypatch):
    monkeypatch.setattr(summary, "VALUES_IN_MEMORY", 40)
    file = write_campaign(tmp_path, "assert seed % 4")
    tree = run(file, client, design__replicates=12)
    assert len(set(tree["summary"]["count"].values)) > 1
    assert_summary_is_true(file.with_suffix(".zarr"))
    run(file, None, design__replicates=12, method__quantiles=[0, 0.33, 1])
    assert read_group(file.with_suffix(".zarr"), "summary").sizes["quantile"] == 3
    assert_summary_is_true(file.with_suffix(".zarr"))


def test_the_users_own_design_is_run_with_common_seeds(tmp_path, client):
    file = write_campaign(tmp_path, "assert type(params['size']) is int")
    (tmp_path / "design.csv").write_text("size,rate\n7,0.2\n12,0.35\n")
    design = {"file": "design.csv", "replicates": 2, "seeds": "common"}
    runs = run(file, client, design=design, parameters__size__integer=True)["runs"]
    assert runs["x"].values.tolist() == [[0.2, 7], [0.2, 7], [0.35, 12], [0.35, 12]]
    assert runs["seed"].values[:2].tolist() == runs["seed"].values[2:].tolist()
    assert (runs["status"] == 2).all()


def test_imported_runs_may_grow_but_not_change(tmp_path):
    def imported(text):
        (tmp_path / "runs.csv").write_text("a,y\n" + text)
        simulator = {"runs": "runs.csv", "outputs": {"y": "level"}}
        return Campaign(directory=tmp_path, simulator=simulator, parameters={"a": (0, 1)}).run(
            quiet=True
        )

    imported("0.1,5\n0.1,5\n0.2,7\n")
    tree = imported("0.2,7\n0.3,9\n0.1,5\n0.1,5\n0.3,\n")
    assert tree["runs"]["status"].values.tolist() == [2, 2, 2, 2, 3]
    assert tree["summary"]["count"].values.tolist() == [2, 1, 1]
    with pytest.raises(InputError, match="other values"):
        imported("0.1,5\n0.1,6\n0.2,7\n0.3,9\n")
