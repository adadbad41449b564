"""What every method must do, one from outside the package among them."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.campaigns import CASES, snapshot, trajecta, write_campaign, write_cases
from tests.rejection import Rejection
from trajecta.pipeline import Campaign, InputError, export, read_status, write_report
from trajecta.pipeline.calibration.method import method_class
from trajecta.pipeline.methods import METHODS, Method, register_method
from trajecta.pipeline.report.verdict import verdict
from trajecta.pipeline.results.view import NO_RESULTS, Results
from trajecta.pipeline.store.table import RunWriter

NOT_ALWAYS = {"log_likelihood", "sample_stats"}
BRIEF = {"folds": 0, "chains": 2, "draws": 20}
SETTINGS = {
    "dynamic": BRIEF,
    "ensemble": {},
    "history": {"waves": 2, "points": 8},
    "quantile": BRIEF | {"components": 2, "quantiles": [0.25, 0.5, 0.75]},
    "rejection": {},
    "search": {"runs": 64, "reproducible": True},
    "surface": {"runs": 56, "summaries": {"cases": {}}},
}


def campaign_of(folder, name, **keys):
    method = {"name": name, "tolerance": 0.4, **SETTINGS[name]}
    double = {"times": [8], "values": [220], "kind": "level"}
    tables = {"method": method, "design": {"points": 12, "replicates": 4}, "forecast.samples": 12}
    second = {"observations.double": double} if name == "search" else {}  # for a Pareto set
    return Campaign.from_file(folder / "toy.toml", tables | second | keys)


def contents(store):
    """Everything but when and where the runs were done."""
    tree = xr.open_datatree(store, engine="zarr", chunks=None).load()
    groups = {path: each for path, each in tree.to_dict().items() if each.data_vars}
    groups["/runs"] = groups["/runs"].drop_vars(["started", "duration", "worker"])
    return groups


def test_the_contract_covers_every_method():
    assert {*METHODS, "rejection"} == set(SETTINGS)


@pytest.fixture(scope="module")
def outsider():
    register_method("rejection", Rejection)
    yield
    del METHODS["rejection"]


@pytest.fixture(scope="module", params=SETTINGS)
def finished(request, outsider, client, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    write_campaign(folder)
    campaign_of(folder, request.param).run(client, quiet=True)
    return folder, request.param


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy"), finished[1]


def test_it_makes_only_what_it_declares_and_all_of_that_can_be_shown(copy):
    folder, name = copy
    store, method = folder / "toy.zarr", method_class(name)
    results, status = Results(store), read_status(store)
    made = set(results.children("")) - NO_RESULTS
    assert set(method.GROUPS) - NOT_ALWAYS <= made <= set(method.GROUPS)
    assert (status.state, status.method) == ("finished", name)
    assert status.judged_by_matches == method.JUDGED_BY_MATCHES
    assert status.done <= method.planned_runs(campaign_of(folder, name)._study)
    for table in method.TABLES:
        export(store, table, folder / "table.csv")
        assert len(pd.read_csv(folder / "table.csv"))
    page = write_report(store).read_text()
    assert "could not be drawn" not in page
    assert "gives no verdict" not in page
    assert method.verdict(results).headline in page
    titles = [draw.exhibit.title for draw in method.figures()]
    assert not titles or any(f"<h3>{title}" in page for title in titles)


def test_resumed_equals_uninterrupted(finished, tmp_path, client, monkeypatch):
    folder, name = finished
    write_campaign(tmp_path)
    record, stops = RunWriter.record, [55, 10]

    def interrupted(table, batches):
        runs = record(table, batches)
        if stops and len(runs) and np.count_nonzero(table.status == 2) > stops[-1]:
            stops.pop()
            raise KeyboardInterrupt
        return runs

    with monkeypatch.context() as patch:
        patch.setattr(RunWriter, "record", interrupted)
        while True:
            try:
                campaign_of(tmp_path, name).run(client, quiet=True)
                break
            except KeyboardInterrupt:
                assert read_status(tmp_path / "toy.zarr").state == "stopped"
    assert len(stops) < 2
    resumed, whole = contents(tmp_path / "toy.zarr"), contents(folder / "toy.zarr")
    assert resumed.keys() == whole.keys()
    for path, group in whole.items():
        xr.testing.assert_equal(resumed[path], group)


def test_running_it_again_changes_nothing_and_a_view_cannot_write(copy, client):
    folder, name = copy
    before = contents(folder / "toy.zarr")
    campaign = campaign_of(folder, name)
    campaign.run(client, quiet=True)
    for path, group in contents(campaign.store).items():
        xr.testing.assert_equal(before[path], group)
    files = snapshot(campaign.store)
    with pytest.raises(InputError, match="Do trajecta run first"):
        method_class(name)(campaign._study, campaign._reading()).conclude()
    assert snapshot(campaign.store) == files


def test_it_forecasts(copy, client):
    forecast = campaign_of(*copy).forecast(12, client, quiet=True)
    assert forecast["time"][-1] == 12
    assert np.median(forecast["cases"].sel(time=8)) == pytest.approx(CASES[-1], rel=0.5)


@pytest.mark.parametrize("recorded", [True, False], ids=["now", "release 0.1.0"])
def test_its_tables_are_refused_once_another_method_has_run_on_other_data(copy, client, recorded):
    folder, name = copy
    store = folder / "toy.zarr"
    if not recorded:
        root = (store / "zarr.json").read_text()
        (store / "zarr.json").write_text(root.replace('"results"', '"not yet kept"'))
    for table in method_class(name).TABLES:
        export(store, table, folder / "before.csv")
    write_cases(folder, 3 * CASES)
    other = "ensemble" if name != "ensemble" else "rejection"
    groups = Results(store).children("")
    plain = {"method.posterior": False} if other == "ensemble" else {}
    campaign_of(folder, other, **plain).run(client, quiet=True)
    assert set(Results(store).children("")) >= set(groups)
    for table in method_class(name).TABLES:
        with pytest.raises(InputError, match="made by another method"):
            export(store, table, folder / "after.csv")
    assert not (folder / "after.csv").exists()


def test_results_of_earlier_data_are_refused_while_the_method_has_not_caught_up(
    tmp_path, client, monkeypatch
):
    write_campaign(tmp_path)
    campaign_of(tmp_path, "dynamic").run(client, quiet=True)
    headers = set()
    for _ in range(20):
        export(tmp_path / "toy.zarr", "posterior", tmp_path / "p.csv")
        headers.add((tmp_path / "p.csv").read_text().partition("\n")[0])
    assert headers == {"chain,draw,rate,size,cases_noise_variance"}
    write_cases(tmp_path, 3 * CASES)
    monkeypatch.setattr(method_class("dynamic"), "conclude", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        campaign_of(tmp_path, "dynamic").run(client, quiet=True)
    with pytest.raises(InputError, match="made from other data"):
        export(tmp_path / "toy.zarr", "posterior", tmp_path / "p.csv")


def test_a_method_with_an_entry_point_gets_every_command_and_no_verdict_without_it(
    tmp_path, monkeypatch
):
    (package := tmp_path / "site" / "rejection-1.dist-info").mkdir(parents=True)
    (package / "METADATA").write_text("Name: rejection\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[trajecta.methods]\nclosest = rejection:Rejection\n")
    shutil.copy(Path(__file__).parents[1] / "rejection.py", package.parent)
    file, store = write_campaign(tmp_path), tmp_path / "toy.zarr"
    campaign = (file, "--set=method={ name = 'closest', share = 0.25 }")
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(package.parent), prepend=os.pathsep)
        assert trajecta("run", *campaign).returncode == 0
        assert "Accepted 6 runs." in trajecta("status", store).stdout
        assert len(trajecta("export", store, "--what=accepted").stdout.splitlines()) == 7
        assert "new runs at plausible points" in trajecta("forecast", *campaign).stderr
        assert trajecta("report", store).returncode == 0
    assert "<h3>Accepted runs" in (tmp_path / "toy.html").read_text()
    unknown = verdict(Results(store), read_status(store))
    assert (unknown.tone, unknown.headline) == ("caution", 'The method "closest" gives no verdict.')


def test_a_method_reaches_no_cluster_and_saves_no_group_that_it_has_not_declared(
    tmp_path, monkeypatch, client
):
    class Careless(Rejection):
        GROUPS = ()

        def conclude(self):
            assert not {"pool", "client", "writer", "lock"} & set(dir(self.context))
            return super().conclude()

    assert issubclass(Careless, Method)
    monkeypatch.setitem(METHODS, "careless", Careless)
    with pytest.raises(ValueError, match='"accepted" is not among'):
        Campaign.from_file(write_campaign(tmp_path), {"method": "careless"}).run(client)
