import datetime as dt
import io
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.campaigns import read_group, snapshot, write_campaign
from tests.outbreaks import LAST, START, TRUTH, outbreak
from trajecta.pipeline import Campaign, InputError, read_status, write_report
from trajecta.pipeline.report import figures, page
from trajecta.pipeline.report.verdict import verdict
from trajecta.pipeline.results.view import Results
from trajecta.pipeline.store.metadata import read_metadata, update_metadata

HOSTILE = '<img id="planted" src=x> $\\frac$'


@pytest.fixture(scope="module")
def store(tmp_path_factory, client):
    """Two series, some failed runs, a scenario with an awkward name, and a backtest."""
    ill = {"times": [10, 20], "values": [300, 440], "kind": "level"}
    campaign = outbreak(
        tmp_path_factory.mktemp("report"),
        simulator={"fixed": {"fragile": 13}},
        observations={"ill": ill},
        scenarios={HOSTILE: {"scale": {"spread": 0.9}}},
        forecast={"samples": 30, "horizon": 2},
    )
    campaign.run(client, quiet=True)
    campaign.forecast(56, client, quiet=True)
    campaign.backtest([21], client, quiet=True)
    return campaign.store


def verdict_of(store):
    return verdict(Results(store), read_status(store))


def test_the_page_opens_in_a_browser_with_nothing_else(store, browser, tmp_path):
    before, path = snapshot(store), tmp_path / "report.html"
    code = (
        "import sys; from trajecta.pipeline.cli import app; app(standalone_mode=False);"
        "print(*{'numba', 'distributed', 'matplotlib.pyplot'} & set(sys.modules))"
    )
    command = [sys.executable, "-P", "-c", code, "report", store, "-o", path]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (done.stdout.split(), done.stderr) == ([str(path)], "")
    assert snapshot(store) == before

    browser.get(path.as_uri())
    seeds = read_status(store).distinct_seeds
    assert (
        browser.find_element("tag name", "h2").text
        == f"{seeds} distinct trajectories match the data."
    )
    assert "runs failed" in browser.find_element("id", "warnings").text
    images = browser.execute_script("return [...document.images].map(i => [i.alt, i.naturalWidth])")
    expected = {"Trajectories", "Progress", "Pareto front", "Scenarios", "Backtest", "Worker use"}
    assert expected <= {alt for alt, width in images if width}
    assert all(width for _, width in images)
    text = browser.find_element("tag name", "body").text
    assert HOSTILE in text
    assert "a fragile seed" in text
    assert not browser.find_elements("id", "planted")
    assert not browser.execute_script("return performance.getEntriesByType('resource')")
    assert not browser.get_log("browser")


def test_a_figure_shows_the_stored_numbers_at_the_right_dates(store):
    figure = figures.forecast(store)
    figure.savefig(io.BytesIO(), dpi=20)
    axes, cases = figure.axes[0], read_group(store, "forecast")["cases"].values[0]
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    assert lines["Median"][-1].tolist() == [56, np.median(cases[:, 56] - cases[:, 49])]
    np.testing.assert_allclose(lines["Data"][:, 1], np.diff(TRUTH[7 : LAST + 1 : 7]))
    assert axes.get_ylabel() == "cases\n(new per week)"
    days = [START + dt.timedelta(days=tick) for tick in axes.get_xticks()]
    labels = [label.get_text().split("\n")[0] for label in axes.get_xticklabels()]
    assert len(labels) > 2
    assert labels == [f"{day.day} {day:%b}" for day in days]


def test_the_pareto_front_holds_the_runs_that_none_beats(store):
    results = Results(store)
    distances = results.matching.distances[results.done]
    unbeaten = [a for a in distances.tolist() if not (distances < a).all(axis=1).any()]
    lines = {line.get_label(): line for line in figures.pareto_front(store).axes[0].lines}
    assert lines["Pareto front"].get_xydata().tolist() == sorted(unbeaten)


def test_worker_use_adds_up_to_the_time_simulated(store):
    busy, edges, _ = figures.worker_use(store).axes[0].patches[0].get_data()
    assert busy @ np.diff(edges) == pytest.approx(float(read_group(store)["duration"].sum()))


def test_a_figure_with_nothing_to_show_says_so(store):
    with pytest.raises(InputError, match='no "snapshots" to draw'):
        figures.grid_spread(store)
    with pytest.raises(InputError, match='Did you mean "cases"'):
        figures.trajectories(store, output="case")
    with pytest.raises(InputError, match="--output"):
        write_report(store, store.parent / "missing" / "report.html")


def test_the_verdict_owns_up_to_no_matches_and_a_stale_forecast(store, tmp_path):
    assert not any("out of date" in text for text in verdict_of(store).warnings)
    shutil.copytree(store, tmp_path / store.name)
    changes = {"simulator": {"fixed": {"fragile": 13}}, "method": {"tolerance": 1e-4}}
    outbreak(tmp_path, **changes).run(quiet=True)
    found = verdict_of(tmp_path / store.name)
    assert (found.tone, found.headline) == ("bad", "No run matches the data.")
    assert any("out of date" in text for text in found.warnings)


def test_a_campaign_with_no_finished_run_still_has_a_report(tmp_path, client):
    campaign = Campaign.from_file(write_campaign(tmp_path, "raise ValueError('<b>no</b>')"))
    with pytest.raises(InputError):
        campaign.run(client, quiet=True)
    text = write_report(campaign.store).read_text()
    assert "Unfinished, at 0 of" in text
    assert "&lt;b&gt;no&lt;/b&gt;" in text
    assert "could not be drawn" not in text


def test_one_broken_figure_does_not_cost_the_page(store, tmp_path, monkeypatch, capsys):
    copy = shutil.copytree(store, tmp_path / store.name)
    attributes = read_metadata(copy / "backtest")["attributes"]
    update_metadata(copy / "backtest", attributes={"warnings": attributes["warnings"]})
    monkeypatch.setattr(page, "EVERY_METHODS", (figures.backtest, figures.worker_use))
    shutil.rmtree(copy / "posterior_predictive")
    shutil.rmtree(copy / "posterior")
    text = write_report(copy).read_text()
    assert text.count("could not be drawn") == text.count("data:image/png") == 1
    assert 'The figure "Backtest" could not be drawn' in capsys.readouterr().err
