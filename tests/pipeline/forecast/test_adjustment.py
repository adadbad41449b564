from dataclasses import replace

import numpy as np
import pytest

from trajecta.pipeline.forecast.adjustment import (
    adjust,
    guessed_noises,
    has_died_out,
    kalman_shifts,
)
from trajecta.pipeline.observations import Series
from trajecta.pipeline.observations.noise import Noise

TIMES = np.arange(1.0, 71)
KNOWN = 42


def counts(rng, runs):
    """Daily counts that grow at a rate of their own."""
    size, rate = rng.normal(5, 0.15, (runs, 1)), rng.normal(0.02, 0.005, (runs, 1))
    return rng.poisson(np.exp(size + rate * TIMES)).astype(float)


def series_of(values, kind="new"):
    starts = TIMES[:KNOWN] - 1 if kind == "new" else np.full(KNOWN, -np.inf)
    return Series("y", kind, TIMES[:KNOWN], values[:KNOWN], starts, kind, TIMES)


def forecast(data, runs, rng, kind="new"):
    adjustment = adjust(series_of(data, kind), runs, {}, np.arange(len(runs)), period=7, rng=rng)
    return adjustment.apply(runs, kind), adjustment.discrepancy


def test_with_a_right_model_the_update_is_the_normal_conditional():
    rng = np.random.default_rng(0)
    # Six of seven are observed, and their common part explains all but a little of them.
    covariance = 1 + np.diag([1e-4] * 6 + [0.04])
    runs = rng.multivariate_normal(np.zeros(7), covariance, 3000)
    observed = 1 + 0.01 * np.array([1, -1, 0.5, -0.5, 1, -1])
    given = {"places": np.arange(7.0), "noises": guessed_noises(np.zeros(6)), "rng": rng}
    shifts, _ = kalman_shifts(observed, runs[:, :6], runs, np.arange(3000), **given)
    gain = np.linalg.solve(covariance[:6, :6], covariance[:6, 6])
    updated = (runs + shifts)[:, 6]
    assert updated.mean() == pytest.approx(gain @ observed, abs=0.015)
    assert updated.var() == pytest.approx(covariance[6, 6] - gain @ covariance[:6, 6], rel=0.1)


@pytest.mark.parametrize("runs", [8, 40])
def test_intervals_cover_and_are_sharper_than_the_runs(runs):
    rng, inside, widths = np.random.default_rng(1), [], []
    for _ in range(60):
        truth, ensemble = counts(rng, 1)[0], counts(rng, runs)
        both = np.stack([forecast(truth, ensemble, rng)[0], ensemble])[..., -7:].sum(axis=-1)
        low, high = np.quantile(both, [0.05, 0.95], axis=1)
        inside.append(low[0] <= truth[-7:].sum() <= high[0])
        widths.append(np.log(high / low))
    assert np.mean(inside) >= 0.85
    assert np.divide(*np.median(widths, axis=0)) < 0.6


@pytest.mark.parametrize("kind", ["new", "level"])
def test_a_model_that_has_strayed_is_moved_and_widened(kind):
    rng = np.random.default_rng(2)
    truth, ensemble = counts(rng, 1)[0], counts(rng, 100)
    strayed = np.round(truth * np.exp(0.6 * np.cos((TIMES - KNOWN) / 8)))
    (right, small), (wrong, large) = (forecast(y, ensemble, rng, kind) for y in (truth, strayed))
    assert small < 0.05 < 0.3 < large
    assert np.log(wrong[:, -1]).std() > 4 * np.log(right[:, -1]).std()
    assert np.median(wrong[:, KNOWN]) > 1.2 * np.median(right[:, KNOWN])


def test_only_a_run_that_stays_at_zero_has_died_out():
    runs = counts(np.random.default_rng(5), 3)
    runs[1, 30:], runs[2, 30:50] = 0, 0
    assert has_died_out(series_of(runs[0]), runs, {}, 7).tolist() == [False, True, False]
    assert not has_died_out(series_of(runs[1]), runs, {}, 7).any()


def test_values_below_zero_are_not_adjusted():
    rng = np.random.default_rng(3)
    runs = counts(rng, 20) - 200
    assert adjust(series_of(runs[0], "level"), runs, {}, np.arange(20), period=7, rng=rng) is None


@pytest.mark.parametrize("spread", [1, 30], ids=["posterior", "far wider"])
def test_under_stated_noise_runs_end_as_wide_as_the_posterior(spread):
    """A constant level seen six times with an sd of 0.1 has a posterior sd of 0.1 / sqrt(6)."""
    rng, sd = np.random.default_rng(4), 0.1 / np.sqrt(6)
    runs = np.exp(rng.normal(5, spread * sd, (2000, 1))).repeat(70, axis=1)
    times, values = 7.0 * np.arange(1, 7), np.exp(5 + 0.02 * np.array([1, -1] * 3))
    noise = Noise("lognormal", values, np.full(6, 0.1))
    series = Series("y", "level", times, values, np.full(6, -np.inf), "level", TIMES, noise=noise)
    adjustment = adjust(series, runs, {}, np.arange(2000), period=7, rng=rng)
    now = np.log(adjustment.apply(runs, "level")[:, KNOWN - 1])
    assert now.mean() == pytest.approx(5, abs=0.01)
    assert sd < now.std() < 1.5 * sd


def test_stated_noise_is_not_taken_for_a_trend_or_for_the_total():
    rng = np.random.default_rng(6)
    runs, data = rng.poisson(100.0, (100, 70)).cumsum(axis=1).astype(float), np.full(70, 100.0)
    data[KNOWN - 14 :] = 130
    plain = replace(series_of(data), output_kind="cumulative")
    noisy = replace(plain, noise=Noise("negative_binomial", plain.values, np.full(KNOWN, 3.0)))
    exact, rough = (
        adjust(each, runs, {}, np.arange(100), period=7, rng=rng).apply(runs, "cumulative")
        for each in (plain, noisy)
    )
    assert np.median(rough[:, KNOWN - 1]) == pytest.approx(4200, rel=0.05)
    assert np.median(np.diff(rough)[:, KNOWN]) < 108 < 115 < np.median(np.diff(exact)[:, KNOWN])
