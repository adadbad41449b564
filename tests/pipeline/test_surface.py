"""Response surfaces from the campaign file to the store."""

import numpy as np
import pandas as pd
import pytest

from tests.campaigns import write_campaign
from trajecta.pipeline import Campaign
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.examples import write_example
from trajecta.pipeline.methods.surface.summaries import Summary
from trajecta.pipeline.report.exporting import export


@pytest.mark.parametrize(
    ("kind", "statistic", "expected"),
    [
        ("level", "peak_time", 30),
        ("level", "peak_size", 9),
        ("level", "final_size", 9),
        ("new", "final_size", 26),
        ("cumulative", "peak_time", 20),
        ("cumulative", "peak_size", 6),
    ],
)
def test_summaries_respect_the_outputs_kind(kind, statistic, expected):
    summary = Summary("name", "output", kind, statistic, np.array([10.0, 20, 30, 40]))
    assert summary.of(np.array([[1.0, 7, 9, 9]])) == expected


def test_further_runs_are_added_to_the_budget_and_the_surface_is_stored(tmp_path, client):
    summaries = {"early": {"output": "cases", "time": 1}}
    method = {"name": "surface", "runs": 12, "summaries": summaries}
    changes = {"method": method, "design.replicates": 1}
    campaign = Campaign.from_file(write_campaign(tmp_path), changes)
    store = campaign.run(client, quiet=True)
    assert np.bincount(store["runs/stage"]).tolist() == [8, 4]
    surface = store["surfaces/early"].isel(pair=0)
    exact = surface["row_value"] * np.exp(surface["column_value"])
    assert np.abs(surface["mean"] / exact - 1).mean() < 0.1

    predicted = campaign.predict({"rate": 0.3, "size": 10}).set_index("statistic")
    mean, run = predicted.loc["mean"], predicted.loc["run"]
    assert (mean["output"], mean["time"]) == ("early", 1)
    assert run["low"] < mean["low"] < 10 * np.exp(0.3) < mean["high"] < run["high"]

    export(campaign.store, "sobol", tmp_path / "sobol.csv")
    total = pd.read_csv(tmp_path / "sobol.csv").query("index == 'total'")
    assert total["value"].tolist() == pytest.approx([0.11, 0.9], abs=0.1)


def test_imported_runs_get_their_further_points_as_a_file(tmp_path):
    x = np.array([1, 2, 3, 4, 5])
    pd.DataFrame({"doses": x, "deaths": 50 / x}).to_csv(tmp_path / "runs.csv", index=False)
    Campaign(
        directory=tmp_path,
        simulator={"runs": "runs.csv", "outputs": {"deaths": "level"}},
        parameters={"doses": {"low": 1, "high": 12, "integer": True}},
        method={"name": "surface", "runs": 7},
    ).run(quiet=True)
    doses = pd.read_csv(tmp_path / "campaign_next_design.csv")["doses"]
    assert doses.dtype == np.int64
    assert doses[0] == 12 and 5 < doses[1] < 12


def test_indices_maps_and_further_points_keep_to_the_constraints(tmp_path):
    """Given a > b, E[a | b] = (1 + b) / 2 has a quarter of a's variance, and b has no effect."""
    a, b = np.random.default_rng(0).random((2, 12))
    pd.DataFrame({"a": a, "b": b, "y": a}).to_csv(tmp_path / "runs.csv", index=False)
    surface = Campaign(
        directory=tmp_path,
        simulator={"runs": "runs.csv", "outputs": {"y": "level"}},
        parameters={"a": (0, 1), "b": (0, 1)},
        constraints=["a > b"],
        method={"name": "surface", "runs": 16},
    ).run(quiet=True)["surfaces/y"]
    assert surface["sobol_first_order"][1].values == pytest.approx([1, 0.25], abs=0.04)
    assert surface["sobol_total"][1].values == pytest.approx([0.75, 0], abs=0.06)
    effect, level = surface["main_effect"][1, 1], surface["level_value"][1]
    np.testing.assert_allclose(effect, (1 + level) / 2, atol=0.04)
    assert (surface["mean"].notnull() == (surface["column_value"] > surface["row_value"])).all()
    assert pd.read_csv(tmp_path / "campaign_next_design.csv").eval("a > b").tolist() == [True] * 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method.summaries.worst_day.output": "infectd"}, 'Did you mean "infected"'),
        ({"method.summaries.worst_day.time": 3}, "peak_time takes in every time"),
        ({"method.summaries.removed.time": 300}, "the nearest time is 100"),
        ({"method.runs": 5}, "fewer than the design's 10 runs"),
        ({"design.points": 2}, "3 or more points"),
    ],
)
def test_bad_input_is_refused_before_any_run(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        Campaign.from_file(write_example("grid", tmp_path)[0], changes).run(quiet=True)
