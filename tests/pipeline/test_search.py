import io

import numpy as np
import pandas as pd
import pytest

from tests.campaigns import CASES, assert_runs_are_true, growth, read_group, write_campaign
from tests.campaigns import write_cases as write_observed
from trajecta.pipeline import Campaign
from trajecta.pipeline.calibration.driver import Driver
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Status
from trajecta.pipeline.methods.search import TrajectorySearch
from trajecta.pipeline.report.exporting import export

SEARCH = {"method.name": "search", "method.runs": 40, "method.tolerance": 0.08, "design": {}}
DOUBLE = {"times": [2, 5, 8], "values": [40, 90, 190], "kind": "level"}


def campaign(folder, before="pass", **keys):
    """``method__goal="closest"`` sets method.goal."""
    keys = {name.replace("__", "."): value for name, value in keys.items()}
    return Campaign.from_file(write_campaign(folder, before), SEARCH | keys)


def jobs(store):
    runs = read_group(store)
    return np.c_[runs["x"], runs["seed"], runs["status"]]


def said(search):
    return " ".join(text for texts in search.status().findings.values() for text in texts)


@pytest.fixture(scope="module")
def finished(tmp_path_factory, client):
    search = campaign(tmp_path_factory.mktemp("search"), method__runs=60)
    search.run(client, quiet=True)
    return search


def test_a_search_matches_many_seeds_after_summarising_its_design(finished):
    runs, status = assert_runs_are_true(finished.store), finished.status()
    assert status.done == 60
    assert status.distinct_seeds >= 20
    assert read_group(finished.store, "summary")["count"].sum() == (runs["stage"] == 0).sum() == 10
    assert "Fitted ρ" in said(finished)
    assert "Seeds carry information" in said(finished)


def test_predict_gives_the_mean_and_variance_over_seeds(finished):
    table = finished.predict({"rate": 0.3, "size": 10}).query("output == 'cases' and time == 8")
    mean, variance = (table[table["statistic"] == name].iloc[0] for name in ("mean", "variance"))
    replicates = np.array([growth([0.3, 10], seed)[8] for seed in range(300)])
    assert mean["low"] < mean["value"] < mean["high"]
    assert mean["value"] == pytest.approx(replicates.mean(), rel=0.12)
    assert 0.4 < variance["value"] / replicates.var() < 2.5


def test_a_reproducible_search_ignores_workers_timing_and_interruptions(
    tmp_path, client, monkeypatch
):
    keys = {"method__reproducible": True, "method__batch": 5}
    failing = "assert seed % 9"
    steady = campaign(tmp_path, failing, store="steady.zarr", cluster__workers=1, **keys)
    steady.run(quiet=True)

    dawdling = f"import random, time; time.sleep(random.random() / 50); {failing}"
    broken = campaign(tmp_path, dawdling, **keys)
    collect = Driver._collect
    for stop_at in (5, 19, 28):

        def interrupt(driver, dispatcher, stop_at=stop_at):
            runs = collect(driver, dispatcher)
            if np.count_nonzero(driver._table.status >= 2) >= stop_at:
                raise KeyboardInterrupt
            return runs

        with monkeypatch.context() as patch:
            patch.setattr(Driver, "_collect", interrupt)
            with pytest.raises(KeyboardInterrupt):
                broken.run(client, quiet=True)
    broken.run(client, quiet=True)
    assert steady.status().failed
    np.testing.assert_array_equal(jobs(broken.store), jobs(steady.store))


def test_extending_a_reproducible_search_gives_the_runs_of_a_longer_one(tmp_path, client):
    keys = {"method__reproducible": True, "design": {"points": 6, "replicates": 2}}
    for store, budgets in (("a.zarr", [17, 25]), ("b.zarr", [25])):
        for runs in budgets:
            campaign(tmp_path, store=store, method__runs=runs, **keys).run(client, quiet=True)
    np.testing.assert_array_equal(jobs(tmp_path / "a.zarr"), jobs(tmp_path / "b.zarr"))


def test_it_stops_at_the_wanted_number_of_distinct_matches(tmp_path, client):
    search = campaign(tmp_path, method__runs=200, method__matches=4)
    search.run(client, quiet=True)
    status = search.status()
    assert 4 <= status.distinct_seeds <= 6
    assert "method.matches = 4 was reached" in said(search)
    search.run(client, quiet=True)
    assert search.status().done == status.done < 60


def test_a_thousand_free_workers_get_only_the_runs_that_results_can_guide(
    tmp_path, client, monkeypatch
):
    ask, widths = TrajectorySearch.ask, []

    def ask_widely(method, free):
        jobs, table = ask(method, 1000), method._table
        widths.append((table.count(Status.DONE), table.count(Status.PLANNED) + len(jobs)))
        return jobs

    monkeypatch.setattr(TrajectorySearch, "ask", ask_widely)
    search = campaign(tmp_path, method__runs=150)
    search.run(client, quiet=True)
    assert search.status().done == 150
    assert all(width <= max(40, 2 * done) for done, width in widths)
    assert max(width for _, width in widths) >= 40


def test_the_time_limit_cuts_even_the_design_short_and_loses_no_run(tmp_path, client):
    design = {"points": 20, "replicates": 5}
    slow = "import time; time.sleep(0.1)"
    search = campaign(tmp_path, slow, method__runs=200, method__time_limit="0.5s", design=design)
    search.run(client, quiet=True)
    status = search.status()
    assert 12 <= status.done < 100
    assert status.planned == 0
    assert "time limit" in said(search)
    assert len(np.unique(read_group(search.store)["x"][:12], axis=0)) == 12


def test_failed_runs_are_replaced_until_they_equal_the_budget(tmp_path, client):
    keys = {"method__runs": 16, "design": {"points": 6, "replicates": 2}}
    search = campaign(tmp_path, "assert params['size'] < 16", **keys)
    search.run(client, quiet=True)
    assert search.status().failed
    assert assert_runs_are_true(search.store).sizes["run"] == 16

    lucky = read_group(search.store)["seed"].values[:3].tolist()
    doomed = campaign(tmp_path, f"assert seed in {lucky}", store="doomed.zarr", **keys)
    doomed.run(client, quiet=True)
    assert 16 <= doomed.status().failed <= 18
    assert "as many as method.runs" in said(doomed)


def test_when_nothing_matches_it_names_the_times_and_the_bound(tmp_path, client):
    search = campaign(tmp_path, method__runs=30)
    write_observed(tmp_path, CASES * [1, 5, 40])
    search.run(client, quiet=True)
    assert search.status().matches == 0
    assert "Nothing matches cases" in said(search)
    assert "against 4,400 observed" in said(search)
    assert "press rate against its high bound, 0.5" in said(search)


def test_several_targets_leave_their_pareto_set_in_the_store(tmp_path, client, capsys):
    search = campaign(
        tmp_path, method__runs=30, method__goal="closest", observations__double=DOUBLE
    )
    search.run(client, quiet=True)
    runs = read_group(search.store).sel(time=[2, 5, 8])
    gaps = [
        np.log1p(runs[name].values) - np.log1p(y)
        for name, y in (("cases", CASES), ("double", DOUBLE["values"]))
    ]
    distances = np.sqrt(np.mean(np.square(gaps), axis=2)).T
    expected = [k for k, row in enumerate(distances) if not (distances < row).all(axis=1).any()]
    assert sorted(read_group(search.store, "pareto")["run"].values) == expected
    export(search.store, "pareto")
    assert sorted(pd.read_csv(io.StringIO(capsys.readouterr().out))["run"]) == expected


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"observations": {}}, "needs a series to match"),
        ({"design": {"points": 10, "replicates": 5}}, "fewer than the design's 50 runs"),
        ({"method__batch": 4}, "method.batch: it applies only with reproducible"),
        ({"method__parts": 3}, 'method.parts: it applies only with emulator = "local"'),
        ({"method__emulator": "local", "method__partition": "rat"}, 'Did you mean "rate"'),
        ({"method__time_limit": "soon"}, "not a duration"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        campaign(tmp_path, **keys).run()
    assert not (tmp_path / "toy.zarr").exists()
