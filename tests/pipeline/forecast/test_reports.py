"""Forecasts as reported, under each family of noise."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.campaigns import read_group
from tests.outbreaks import LAST, MODEL, TRUTH
from tests.pipeline.forecast.unweighted import outbreak
from trajecta.pipeline import InputError, export
from trajecta.pipeline.forecast.stored import Forecast
from trajecta.pipeline.forecast.surveillance import FutureNoise
from trajecta.pipeline.observations import Series
from trajecta.pipeline.observations.noise import Noise
from trajecta.pipeline.report import figures

WEEKS = np.arange(7, 43, 7)
WEEKLY = np.diff(TRUTH[:43:7])
TESTS = [300, 400, 500, 600, 700, 800]
ILL = MODEL["run"]({"spread": 0.24}, 5, WEEKS)["ill"]


def weekly(**keys):
    return {"cases": {"times": WEEKS, "values": WEEKLY, **keys}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("reports")
    (folder / "own.py").write_text("def fit(a, b):\n    return -0.5 * ((a - b) / 150) ** 2\n")
    outbreak(folder, "plain").run(client, quiet=True)
    return folder


@pytest.mark.parametrize(
    ("family", "spread", "exact"),
    [
        ("poisson", 0, stats.poisson(280)),
        ("negative_binomial", 5, stats.nbinom(5, 5 / 285)),
        ("normal", 30, stats.norm(280, 30)),
        ("lognormal", 0.3, stats.lognorm(0.3, scale=280)),
    ],
)
def test_a_daily_model_gets_the_noise_that_is_stated_for_weeks(family, spread, exact):
    days, ends = np.arange(1.0, 22), np.array([7.0])
    noise = Noise(family, np.array([280.0]), np.array([float(spread)]))
    series = Series("y", "new", ends, noise.observed, ends - 7, "new", days, noise=noise)
    means = np.tile(np.arange(10.0, 71, 10), (2, 1000, 3))
    means[1, :, 17:] *= 0.8
    both = FutureNoise(noise, 7).reports(series, means, {}, np.random.default_rng(0))
    first, second = both[0, :, 7:].reshape(-1, 2, 7).sum(axis=2).T
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    quantiles = np.quantile([first, second], levels)
    np.testing.assert_allclose(exact.cdf(quantiles), levels, atol=0.035)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.1
    np.testing.assert_array_equal(both[1, :, :17], both[0, :, :17])
    assert np.corrcoef(both[:, :, 17:].sum(axis=2))[0, 1] > 0.98


def test_each_sample_has_its_own_spread():
    ends, k = np.array([1.0]), np.array([2.0, 200.0])
    noise = Noise("negative_binomial", ends, np.array([20.0]), "k")
    series = Series("y", "level", ends, ends, ends - np.inf, "level", np.arange(2000.0))
    means = np.full((1, 2, 2000), 100.0)
    reports = FutureNoise(noise, 0).reports(series, means, {"k": k}, np.random.default_rng(1))
    np.testing.assert_allclose(reports[0].var(axis=1), 100 + 100**2 / k, rtol=0.15)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"noise": "poisson"}, "Poisson noise"),
        ({"noise": "negative_binomial", "dispersion": 30}, "(dispersion 30, in periods of 7)"),
        ({"noise": "normal", "sd": [90, 100, 110, 120, 1, 1]}, "sd 120, the last one carried"),
        ({"noise": "lognormal", "kind": "cumulative", "values": TRUTH[WEEKS]}, "log-normal"),
        ({"noise": "own.py:fit"}, "normal noise (sd 150"),
    ],
    ids=lambda each: each["noise"] if isinstance(each, dict) else "",
)
def test_a_cumulative_output_is_reported_and_scored_per_period(folder, keys, said):
    campaign = outbreak(folder, "plain", **weekly(**keys))
    forecast = campaign.forecast(42, quiet=True)
    assert said in "\n".join(Forecast(forecast).sentences())
    totals = forecast["cases_reported"].values[0]
    np.testing.assert_allclose(totals[:, LAST], TRUTH[LAST])
    ours, naive = (rows for _, rows in campaign.score().groupby("model"))
    np.testing.assert_array_equal(ours["observed"], WEEKLY[4:])
    np.testing.assert_allclose(ours["high"], np.quantile(np.diff(totals[:, LAST::7]), 0.95, axis=0))
    np.testing.assert_allclose(ours["median"], WEEKLY[4:], rtol=0.3)
    np.testing.assert_allclose(naive["median"], WEEKLY[3])


def test_the_forecasts_own_keys_override_the_series(folder):
    def reports(**keys):
        data = weekly(noise="negative_binomial", dispersion=30)
        forecast = outbreak(folder, "plain", forecast=keys, **data).forecast(42, quiet=True)
        return forecast.get("cases_reported")

    assert reports(noise="none") is None
    assert reports(noise="poisson").attrs["noise"] == "Poisson noise"
    stated = reports(noise=True, dispersion=3).attrs
    assert (stated["dispersion"], stated["noise_period"]) == (3, 1)


def test_without_a_stated_noise_the_dispersion_comes_from_the_roughness(folder):
    rng = np.random.default_rng(2)
    rough = rng.poisson(np.diff(TRUTH) * rng.gamma(10, 1 / 10, 70))
    rough[LAST::2] = 0  # It may not look ahead.
    changes = {"cases": {"values": rough}, "method": {"tolerance": 1}, "forecast": {"noise": True}}
    forecast = outbreak(folder, "plain", **changes).forecast(42, quiet=True)
    assert 5 < forecast["cases_reported"].attrs["dispersion"] < 20


def test_binomial_data_is_forecast_scored_and_exported_as_a_share(folder, tmp_path):
    positives = np.round(ILL / 2000 * TESTS)
    series = {"times": WEEKS, "values": positives, "until": LAST, "fraction": 1 / 2000}
    series |= {"noise": "binomial", "out_of": TESTS}
    campaign = outbreak(folder, "plain", observations={"ill": series}, **weekly())
    forecast = campaign.forecast(42, quiet=True)
    shares = forecast["ill_reported"].values[0, :, LAST + 1 :]
    np.testing.assert_allclose(shares * 600, np.round(shares * 600))
    assert "out_of 600, the last one carried forward" in forecast["ill_reported"].attrs["noise"]
    scores = campaign.score().query("output == 'ill' and model == 'forecast'")
    np.testing.assert_allclose(scores["observed"], (positives / TESTS)[4:])
    np.testing.assert_allclose(scores["median"], scores["observed"], rtol=0.2)
    export(campaign.store, "hubverse", tmp_path / "hub.csv")
    rows = pd.read_csv(tmp_path / "hub.csv").query("target == 'wk prev ill' and horizon == 0")
    assert rows["value"].between(0.1, 0.7).all()
    with pytest.raises(InputError, match=r"forecast\.noise: it is for counts"):
        outbreak(folder, observations={"ill": series}, forecast={"noise": True}).forecast(42)


def test_noisy_counts_are_drawn_per_period_and_as_totals(tmp_path, client):
    changes = {"method": {"tolerance": None}, "design": {"replicates": 2}}
    campaign = outbreak(tmp_path, "plain", **weekly(noise="lognormal", sd=0.2), **changes)
    campaign.run(client, quiet=True)
    campaign.forecast(42, quiet=True)
    whole, _, total, _ = figures.forecast(campaign.store).axes
    for axes, values in ((whole, WEEKLY[:4]), (total, TRUTH[WEEKS[:4]])):
        assert any(np.array_equal(line.get_ydata(), values) for line in axes.lines)
    assert read_group(campaign.store, "forecast")["cases"][0, :, LAST].std() > 0
