import numpy as np
import pytest

from tests.campaigns import read_group
from tests.outbreaks import LAST, TRUTH
from tests.pipeline.forecast.unweighted import outbreak
from trajecta.pipeline import InputError
from trajecta.pipeline.forecast.scoring import (
    HUB_LEVELS,
    averages,
    naive_paths,
    weighted_interval_score,
)
from trajecta.pipeline.observations import Series
from trajecta.pipeline.observations.amounts import coarsened, recent_blocks


def daily(kind, values, times=None):
    times = np.arange(1.0, len(values) + 1) if times is None else np.array(times, float)
    starts = times - 1 if kind == "new" else np.full(len(times), -np.inf)
    return Series("y", kind, times, np.array(values, float), starts, kind, np.arange(40.0))


@pytest.mark.parametrize("observed", [-3.0, 0.1, 0.9, 40.0])
def test_the_score_is_the_weighted_sum_of_interval_scores(observed):
    quantiles = np.sort(np.random.default_rng(1).normal(size=23))
    total = abs(observed - quantiles[11]) / 2
    for k in range(11):
        alpha, low, high = 2 * HUB_LEVELS[k], quantiles[k], quantiles[-1 - k]
        outside = max(low - observed, 0) + max(observed - high, 0)
        total += alpha / 2 * (high - low + 2 / alpha * outside)
    assert weighted_interval_score(quantiles, np.array(observed)) == pytest.approx(total / 11.5)


def test_the_naive_forecast_is_flat_and_spreads_as_a_random_walk():
    past = daily("new", [100, 103, 100, 103])
    paths = naive_paths(past, 1, np.array([5.0, 8.0]), np.random.default_rng(0))
    assert np.median(paths, axis=0).tolist() == [103, 103]
    np.testing.assert_allclose(paths.std(axis=0), [3, 6], rtol=0.03)


def test_a_period_with_a_missing_day_is_left_out():
    times = np.delete(np.arange(1.0, 22), 9)
    weeks = coarsened(daily("new", times, times), np.array([0.0, 7, 14, 21]))
    assert (weeks.times.tolist(), weeks.values.tolist()) == ([7, 21], [28, 126])


def test_totals_are_cut_into_blocks_back_from_their_end():
    times = np.array([3.0, 10, 12, 20, 21, 29])
    blocks = recent_blocks(daily("cumulative", times**2, times), 7, 3)
    assert (blocks.starts.tolist(), blocks.times.tolist()) == ([3, 12, 21], [12, 21, 29])
    assert blocks.values.tolist() == [135, 297, 400]
    np.testing.assert_allclose(blocks.simulated(np.arange(40.0)[None] ** 2)[0], blocks.values)


def test_a_stored_forecast_is_scored_against_data_beyond_until(tmp_path, client):
    campaign = outbreak(tmp_path, "plain")
    campaign.run(client, quiet=True)
    weekly = np.diff(campaign.forecast(42, quiet=True)["cases"].values[0][:, LAST::7])
    ours, naive = (rows for _, rows in campaign.score().groupby("model"))
    actual = np.diff(TRUTH[LAST:43:7])
    assert ours["horizon"].tolist() == [1, 2]
    np.testing.assert_allclose(ours["observed"], actual)
    np.testing.assert_allclose(ours["absolute_error"], np.abs(np.median(weekly, axis=0) - actual))
    np.testing.assert_allclose(naive["median"], TRUTH[LAST] - TRUTH[LAST - 7])
    means = averages(campaign.score())
    assert means["relative_wis"][0] == pytest.approx(ours["wis"].sum() / naive["wis"].sum())


def test_a_backtest_reuses_the_design_and_is_blind_to_later_data(tmp_path, client):
    """Two campaigns whose data agree only up to the cut-off must forecast alike from there."""
    method = {"name": "search", "runs": 24, "reproducible": True, "tolerance": 0.3}
    shared = {"method": method, "design": {"replicates": 2}, "forecast": {"horizon": 2}}
    tables, stores = [], []
    for name, factor in (("true", 1), ("doubled", 2)):
        (folder := tmp_path / name).mkdir()
        counts = np.diff(TRUTH) * np.where(np.arange(1, 71) > 14, factor, 1)
        campaign = outbreak(folder, "plain", cases={"values": counts}, **shared)
        main = campaign.run(client, quiet=True)["runs"].to_dataset().load()
        tables.append(campaign.backtest([14], client, quiet=True))
        earlier = read_group(folder / "campaign.backtest" / "2021-03-15.zarr")
        np.testing.assert_array_equal(earlier["started"][:16], main["started"][:16])
        assert read_group(campaign.store).identical(main)
        stores.append((main["x"].values, earlier["x"].values))
    assert not np.array_equal(stores[0][0], stores[1][0])
    np.testing.assert_array_equal(stores[0][1], stores[1][1])
    for column in ("median", "low", "high"):
        np.testing.assert_array_equal(tables[0][column], tables[1][column])
    np.testing.assert_array_equal(2 * tables[0]["observed"], tables[1]["observed"])
    assert (
        read_group(campaign.store, "backtest")["wis"].values.tolist() == tables[1]["wis"].tolist()
    )


@pytest.mark.parametrize(
    ("cutoff", "message"), [(-5, "--cutoffs: at time -5"), ("2021-13-01", "is not a time")]
)
def test_a_cut_off_that_cannot_be_used_is_refused(tmp_path, cutoff, message):
    with pytest.raises(InputError, match=message):
        outbreak(tmp_path).backtest([cutoff])


def test_a_backtest_names_a_cut_off_with_too_few_trajectories_and_goes_on(tmp_path, client):
    runs = outbreak(tmp_path, "plain").run(client, quiet=True)["runs"]["cases"].values
    errors = (np.log1p(runs[:, 1 : LAST + 1]) - np.log1p(TRUTH[1 : LAST + 1])) ** 2
    thirds = {end: np.sort(np.sqrt(errors[:, :end].mean(axis=1)))[2] for end in (7, LAST)}
    enough, few = sorted(thirds, key=thirds.get)
    changes = {"method": {"tolerance": thirds[few] - 1e-9}, "forecast": {"horizon": 1}}
    campaign = outbreak(tmp_path, "plain", **changes)
    assert set(campaign.backtest([7, LAST], client, quiet=True)["origin"]) == {enough}
    (skipped,) = read_group(campaign.store, "backtest").attrs["warnings"]
    assert f"no forecast from time {few} " in skipped
    assert "Only 2 distinct" in skipped
