"""Each method's forecast, and the figures that only it has."""

import numpy as np
import pytest

from tests.campaigns import read_group
from tests.outbreaks import LAST, TRUTH, outbreak
from trajecta.pipeline import Campaign, InputError, read_status
from trajecta.pipeline.report import figures
from trajecta.pipeline.report.verdict import verdict
from trajecta.pipeline.results.view import Results

BRIEF = {"tolerance": None, "folds": 2, "chains": 2, "draws": 100}


def assert_drawn(store, *draws):
    """Every figure can be drawn, and its first panel has content and named axes."""
    for draw in draws:
        figure = draw(store)
        figure.set_layout_engine("none")  # Most of the time would go on that.
        figure.draw_without_rendering()
        assert figure.axes[0].has_data(), draw
        assert figure.axes[0].get_ylabel(), draw
        assert any(axes.get_xlabel() for axes in figure.axes), draw


def test_a_posterior_forecasts_by_its_emulator_or_by_new_runs(tmp_path, client):
    method = {"name": "quantile", "components": 2, "quantiles": [0.25, 0.5, 0.75], **BRIEF}
    campaign = outbreak(tmp_path, method=method)
    tree = campaign.run(client, quiet=True)
    emulated = campaign.forecast(42, quiet=True)
    assert emulated.attrs["source"] == "emulator"
    draws = np.concatenate(tree["posterior_predictive"]["cases"].values)
    assert np.isin(emulated["cases"][0, :, -1], draws[:, -1]).all()

    beyond = campaign.forecast(56, client, quiet=True)
    assert beyond.attrs["source"] == "runs"
    assert np.isin(beyond["x"], tree["posterior"]["spread"]).all()
    assert not np.isin(beyond["seed"], tree["runs"]["seed"]).any()
    assert beyond["cases"][0, :, -1].min() < TRUTH[56] < beyond["cases"][0, :, -1].max()
    with pytest.raises(InputError, match="the emulator ends at time 42"):
        outbreak(tmp_path, method=method, forecast={"source": "emulator"}).forecast(56)
    assert_drawn(
        campaign.store,
        figures.posterior_predictive,
        figures.discrepancy,
        figures.posterior_peaks,
        figures.posterior_pairs,
        figures.priors_and_posteriors,
        figures.emulator_validation,
        figures.basis,
        figures.curve_effects,
    )
    with pytest.raises(InputError, match="Do trajecta run first"):
        outbreak(tmp_path, method=method, cases={"until": LAST + 7}).forecast(42)
    outbreak(tmp_path, method={"posterior": False}).run(client, quiet=True)
    with pytest.raises(InputError, match='no "posterior"'):
        figures.posterior_pairs(campaign.store)


def test_the_dynamic_emulators_coefficients_are_drawn(tmp_path, client):
    changes = {"method": {"name": "dynamic", **BRIEF}, "design": {"points": 16, "replicates": 1}}
    campaign = outbreak(tmp_path, **changes)
    campaign.run(client, quiet=True)
    stored = read_group(campaign.store, "emulation/cases/dynamics")["coefficient"]
    line = figures.dynamic_coefficients(campaign.store).axes[0].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), stored.sel(level=0.5, term="lag 1"))


def test_a_region_forecasts_by_new_runs_from_its_last_target(tmp_path, client):
    campaign = Campaign(
        directory=tmp_path,
        simulator={"model": "birth_death"},
        parameters={"birth": (0, 0.08), "death": (0.04, 0.13)},
        targets={"population": {"low": 90, "high": 110, "time": 10}},
        design={"points": 16, "replicates": 6},
        method={"name": "history", "waves": 2},
        forecast={"samples": 40},
    )
    region = campaign.run(client, quiet=True)["history"]
    forecast = campaign.forecast(20, client, quiet=True)
    assert (forecast.attrs["origin"], forecast.attrs["source"]) == (10, "runs")
    assert np.isin(forecast["x"], region["x"]).all()
    assert 75 < np.median(forecast["population"][0, :, 10]) < 115
    headline = verdict(Results(campaign.store), read_status(campaign.store)).headline
    assert headline.startswith(f"{100 * float(region['volume'][-1]):.3g}% of the parameter space")
    assert_drawn(
        campaign.store,
        figures.trajectories,
        figures.waves,
        figures.regions,
        figures.implausibility,
        figures.emulator_maps,
        figures.wave_diagnostics,
    )


def test_a_surface_on_the_grid_has_pictures_of_its_own_runs(tmp_path, client):
    campaign = Campaign(
        directory=tmp_path,
        simulator={"model": "grid_sir", "times": range(1, 16)},
        parameters={"ptrans": (0.05, 0.2), "death_rate": (0.001, 0.1)},
        design={"points": 8},
        method={
            "name": "surface",
            "summaries": {"worst": {"output": "infected", "statistic": "peak_size"}},
        },
    )
    tree = campaign.run(client, quiet=True)
    pictures = tree["snapshots"]["infected"]
    infected = tree["runs"]["infected"].sel(run=pictures["run"], time=pictures["time"])
    np.testing.assert_array_equal(pictures.sum(["row", "column"]), infected)
    draws = figures.response_surface, figures.main_effects, figures.sensitivity, figures.grid_spread
    assert_drawn(campaign.store, *draws)
