"""Forecasts from runs that stand for a posterior."""

import shutil

import numpy as np
import pytest
import zarr

from tests.campaigns import read_group
from tests.outbreaks import TRUTH, outbreak
from trajecta.pipeline import InputError
from trajecta.pipeline.forecast.starts import allot
from trajecta.pipeline.forecast.stored import Forecast

WEEKLY = {"times": range(7, 43, 7), "values": np.diff(TRUTH[:43:7]), "noise": "negative_binomial"}


def noisy(folder, *, method=None, **changes):
    campaign = outbreak(
        folder,
        "plain",
        cases=WEEKLY,
        parameters={"spread": (0.2, 0.28)},
        design={"points": 60, "replicates": 1},
        method={"tolerance": None} | (method or {}),
        **changes,
    )
    settings = campaign.settings.model_dump(exclude_unset=True, by_alias=True)
    return type(campaign)(directory=folder, **settings, constraints=["spread < 0.245"])


@pytest.fixture(scope="module")
def original(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("weighted")
    noisy(folder).run(client, quiet=True)
    return folder


@pytest.fixture
def folder(original, tmp_path):
    shutil.copytree(original, tmp_path, dirs_exist_ok=True)
    return tmp_path


def group(folder, name):
    return zarr.open_group(folder / "campaign.zarr" / name, use_consolidated=False)


def test_samples_follow_the_weights_and_more_begin_with_the_same():
    rng = np.random.default_rng(0)
    weights, phases = rng.dirichlet(np.ones(30)), rng.random(30)
    which, before = allot(weights, phases, 500)
    assert np.abs(np.bincount(which, minlength=30) - 500 * weights).max() < 1.5
    assert before[which == 3].tolist() == list(range(np.sum(which == 3)))
    np.testing.assert_array_equal(allot(weights, phases, 40), (which[:40], before[:40]))
    few = np.concatenate([allot(weights, rng.random(30), 10)[0] for _ in range(1000)])
    np.testing.assert_allclose(np.bincount(few, minlength=30) / len(few), weights, atol=0.01)


def test_weights_reach_the_samples_of_a_simulator_that_cannot_branch(folder):
    forecast = noisy(folder, forecast={"samples": 400}).forecast(42, quiet=True)
    given, posterior = (
        read_group(folder / "campaign.zarr", name) for name in ("representatives", "posterior")
    )
    counts = np.sum(forecast["run"].values[:, None] == given["run"].values, axis=0)
    np.testing.assert_allclose(counts, 400 * given["weight"], atol=1.5)
    assert forecast.attrs["effective_trajectories"] == pytest.approx(400**2 / np.sum(counts**2))
    assert forecast["cases_reported"].attrs["dispersion"] == pytest.approx(
        np.median(posterior["cases_dispersion"]), rel=0.2
    )
    assert ("baseline", "cases_reported", "ahead") in Forecast(forecast).summary().set_index(
        ["scenario", "output", "quantity"]
    ).index
    unweighted = noisy(folder, method={"posterior": False}).forecast(42, quiet=True)
    assert len(np.unique(unweighted["run"])) == unweighted.sizes["sample"]


def test_too_few_representatives_give_way_to_new_runs_within_the_constraints(folder, client):
    weights = group(folder, "representatives")["weight"]
    weights[:] = np.r_[0.8, np.full(weights.size - 1, 0.2 / (weights.size - 1))]
    with pytest.raises(InputError, match=r"worth only [12] of equal weight, and an interval"):
        noisy(folder, forecast={"source": "matches"}).forecast(42)
    forecast = noisy(folder).forecast(42, client, quiet=True)
    assert forecast.attrs["source"] == "runs"
    assert "new runs at the posterior's draws" in forecast.attrs["warnings"][0]
    draws = read_group(folder / "campaign.zarr", "posterior")["spread"]
    assert np.isin(forecast["x"], draws).all()
    assert forecast["x"].max() < 0.245
    fewer = noisy(folder, forecast={"samples": 20}).forecast(35, quiet=True)
    np.testing.assert_array_equal(fewer["x"], forecast["x"][:20])


def test_a_model_that_does_not_fit_is_refused_unless_one_insists(folder, client):
    posterior = group(folder, "posterior")
    posterior.attrs["trust"] = posterior.attrs["trust"] | {"fits": False}
    with pytest.raises(InputError, match=r'No parameter value fits.*source = "runs"'):
        noisy(folder).forecast(42)
    insisted = noisy(folder, forecast={"source": "runs", "samples": 12})
    assert "misses the data" in insisted.forecast(42, client, quiet=True).attrs["warnings"][0]
