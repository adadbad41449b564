"""History matching from the campaign file to the store."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.campaigns import read_group, write_campaign
from trajecta.pipeline import Campaign
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.examples import write_example
from trajecta.pipeline.methods.history import HistoryMatching
from trajecta.pipeline.methods.history.problem import Problem
from trajecta.pipeline.report.exporting import export

RANGES = {"lambda": (0, 1), "mu": (0, 1)}


def table(points, seed=0, replicates=6):
    """Y has mean 100 λ + 20 μ and sd 2, and Z has mean 50 λ and sd 1."""
    rng, runs = np.random.default_rng(seed), points.loc[points.index.repeat(replicates)]
    means = 100 * runs["lambda"] + 20 * runs["mu"], 50 * runs["lambda"]
    return runs.assign(Y=rng.normal(means[0], 2), Z=rng.normal(means[1], 1))


def imported(folder, targets, constraints=(), **method):
    if not (folder / "runs.csv").exists():
        points = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=list(RANGES))
        table(points).to_csv(folder / "runs.csv", index=False)
    return Campaign(
        directory=folder,
        simulator={"runs": "runs.csv", "outputs": {"Y": "level", "Z": "level"}},
        parameters=RANGES,
        targets=targets,
        constraints=constraints,
        method={"name": "history", **method},
    )


def values(predictions, output, statistic):
    rows = predictions[(predictions["output"] == output) & (predictions["statistic"] == statistic)]
    return rows["value"].to_numpy()


def test_waves_from_observations_resume_to_the_same_runs_and_region(tmp_path, client):
    file = write_campaign(tmp_path)

    def run(store, waves):
        method = {"name": "history", "waves": waves, "least_cut": 0, "least_uncertainty": 0}
        campaign = Campaign.from_file(file, {"method": method, "store": store})
        return campaign, campaign.run(client, quiet=True)

    campaign, whole = run("whole.zarr", 2)
    run("parts.zarr", 1)
    parts = run("parts.zarr", 2)[1]
    for name in ("runs/x", "runs/seed", "history/x", "history/volume"):
        np.testing.assert_array_equal(whole[name], parts[name])
    assert np.bincount(whole["runs/stage"]).tolist() == [24, 24]
    assert whole["history/target"].values.tolist() == ["cases at 2", "cases at 5", "cases at 8"]
    assert 0 < whole["history/volume"][1] <= whole["history/volume"][0] < 0.6

    rate, size = (
        HistoryMatching(campaign._study, campaign._reading())
        .sample_points(50, np.random.default_rng(0))
        .T
    )
    assert np.abs(np.log(size * np.exp(5 * rate) / 45)).max() < 0.8
    predicted = campaign.predict({"rate": 0.3, "size": 10})
    expected = 10 * np.exp(0.3 * np.array([2, 5, 8]))
    np.testing.assert_allclose(values(predicted, "cases", "mean"), expected, rtol=0.15)
    np.testing.assert_allclose(values(predicted, "double", "mean"), 2 * expected, rtol=0.15)


def test_the_budget_is_kept_and_a_reported_fraction_is_matched_as_reported(tmp_path, client):
    changes = {
        "method": {"name": "history", "runs": 30, "times": 1},
        "observations.cases.fraction": 0.5,
    }
    campaign = Campaign.from_file(write_campaign(tmp_path), changes)
    assert campaign.run(client, quiet=True)["history/runs"].values.tolist() == [24, 30]
    predicted = campaign.predict({"rate": 0.3, "size": 20})
    assert values(predicted, "observed_cases", "mean") == pytest.approx(10 * np.exp(2.4), rel=0.15)


def test_imported_runs_give_a_design_whose_runs_make_the_next_wave(tmp_path):
    targets = {"Y": {"low": 55, "high": 65}}
    store = imported(tmp_path, targets, match="mean", points=12).run(quiet=True)
    assert store["history/volume"].item() == pytest.approx(0.12, abs=0.025)
    design = pd.read_csv(tmp_path / "campaign_next_design.csv")
    assert design.shape == (12, 2)
    assert np.abs(100 * design["lambda"] + 20 * design["mu"] - 60).max() < 8

    table(design, seed=1).to_csv(tmp_path / "runs.csv", index=False, header=False, mode="a")
    store = imported(tmp_path, targets, match="mean", points=12).run(quiet=True)
    assert store["history/runs"].values.tolist() == [120, 192]
    export(tmp_path / "campaign.zarr", "region", tmp_path / "region.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "region.csv"), store["waves/2/x"])

    maps = read_group(tmp_path / "campaign.zarr", "wave_maps/1").isel(pair=0)
    exact = 100 * maps["column_value"] + 20 * maps["row_value"]
    assert np.abs(maps["mean"] - exact).median() < 1
    assert maps["implausibility"].where(np.abs(exact - 60) < 3).max() < 3

    moved = imported(tmp_path, {"Y": (20, 30)})
    with pytest.raises(InputError, match="Do trajecta run first"):
        moved.predict({"lambda": 0.5, "mu": 0.5})
    assert list(moved.run(quiet=True)["waves"].children) == ["1"]


def test_results_added_to_the_design_file_are_not_overwritten(tmp_path):
    (tmp_path / "next.csv").write_text(results := "lambda,mu,Y\n0.5,0.5,61\n")
    with pytest.raises(InputError, match="left alone"):
        imported(tmp_path, {"Y": (55, 65)}, next_design="next.csv").run(quiet=True)
    assert (tmp_path / "next.csv").read_text() == results


def test_an_empty_region_names_the_targets_in_conflict(tmp_path):
    campaign = imported(tmp_path, {"Y": (15, 25), "Z": {"value": 40, "sd": 1}})
    store = campaign.run(quiet=True)
    assert store["history/volume"].item() == 0
    warning = store.attrs["findings"]["warnings"][0]
    assert "The targets in conflict are Y and Z" in warning
    with pytest.raises(InputError, match="region is empty"):
        HistoryMatching(campaign._study, campaign._reading()).sample_points(
            1, np.random.default_rng(0)
        )


def test_the_region_its_volume_its_maps_and_the_next_design_keep_to_the_constraints(tmp_path):
    campaign = imported(tmp_path, {"Y": (55, 65)}, ["mu < 0.25"], match="mean")
    store = campaign.run(quiet=True)
    assert store["history/volume"].item() == pytest.approx(0.12 / 4, abs=0.01)
    assert "The constraints alone leave 2" in " ".join(store.attrs["findings"]["lines"])
    method = HistoryMatching(campaign._study, campaign._reading())
    assert 0.24 < method.sample_points(500, np.random.default_rng(0))[:, 1].max() < 0.25
    assert pd.read_csv(tmp_path / "campaign_next_design.csv")["mu"].max() < 0.25
    maps = read_group(campaign.store, "wave_maps/1")
    assert (maps["implausibility"].isnull() == (maps["row_value"] >= 0.25)).all()

    store = imported(tmp_path, {"Y": (55, 65)}, ["lambda < 0.2"], match="mean").run(quiet=True)
    assert "Y cannot be met within the constraints." in store.attrs["findings"]["warnings"][0]


def test_the_region_keeps_out_of_where_runs_fail_and_says_so(tmp_path):
    points = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=list(RANGES))
    runs = table(points, replicates=2)
    runs.assign(Y=runs["Y"].where(runs["mu"] < 0.5)).to_csv(tmp_path / "runs.csv", index=False)
    store = imported(tmp_path, {"Y": (55, 65)}, match="mean").run(quiet=True)
    assert 0.42 < store["history/x"][:, 1].max() < 0.58
    assert "The region keeps out of that part" in store.attrs["findings"]["warnings"][0]


def observing(counts, method=(), parameters=(), **keys):
    return Campaign(
        simulator={"model": "sirs", "times": range(11)},
        parameters={"infection": (0.1, 0.8), **dict(parameters)},
        observations={"infected": {"times": [2, 5], "values": counts, **keys}},
        method={"name": "history", **dict(method)},
    )._study


def negative_binomial(mean, size=5):
    return stats.nbinom(size, size / (size + mean))


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ({"noise": "poisson"}, stats.poisson),
        ({"noise": "negative_binomial", "dispersion": 5}, negative_binomial),
        ({"noise": "negative_binomial", "dispersion": "k"}, negative_binomial),
        ({"noise": "binomial", "out_of": 50}, lambda share: stats.binom(50, share)),
    ],
)
def test_the_cutoff_falls_where_the_noise_makes_the_data_that_rare(keys, law):
    spread = {"k": (5, 80)} if keys.get("dispersion") == "k" else {}
    none, some = Problem.of(observing([0, 37], {"cutoff": 3}, spread, **keys)).criteria.targets
    tails = [
        law(3 * none.sd).cdf(0),
        law(some.low + 3 * some.sd).cdf(37),
        law(some.low - 3 * some.sd_below).sf(36),
    ]
    assert tails == pytest.approx([stats.norm.cdf(-3)] * 3, rel=0.02)


def test_a_users_likelihood_gives_the_sds_at_which_it_falls_as_a_normal_does():
    study = observing([4, 37], noise=lambda run, data: -np.sum((0.5 * run - data) ** 2) / 18)
    target = Problem.of(study).criteria.targets[1]
    assert (target.low, target.sd) == pytest.approx((74, 6), rel=0.1)


def test_waves_are_reused_for_a_released_store_and_not_for_another_noise():
    released = Problem.of(observing([0, 37])).key(None)
    assert released == (
        '{"quantities": [{"name": "infected at 2", "output": "infected", "time": 2.0, "index": 2, '
        '"observed": false, "target": {"low": 0.0, "high": 0.0, "sd": 1.0, "discrepancy": 0.0, '
        '"single_run": true}}, {"name": "infected at 5", "output": "infected", "time": 5.0, '
        '"index": 5, "observed": false, "target": {"low": 37.0, "high": 37.0, "sd": 3.7, '
        '"discrepancy": 0.0, "single_run": true}}], "series": [], "rule": [3.2, 1, "auto"], '
        '"ranges": [[0.1, 0.8, false]], "validation": null}'
    )
    noises = [{"noise": "poisson"}, {"noise": "normal", "sd": 2}, {"noise": "normal", "sd": 3}]
    keys = {Problem.of(observing([0, 37], **each)).key(None) for each in noises}
    assert len({released, *keys}) == 4


def test_observation_error_beside_noise_is_said_to_be_idle():
    given = {"observation_error": 0.2}
    assert "has no effect" in observing([0, 37], given, noise="poisson").warnings[0]
    assert not observing([0, 37], given).warnings + observing([0, 37], noise="poisson").warnings


def test_an_emulator_that_fails_the_validation_file_is_set_aside_with_a_warning(tmp_path):
    points = pd.DataFrame(np.random.default_rng(5).random((10, 2)), columns=list(RANGES))
    other = table(points)
    other.assign(Y=other["Y"] + 40).to_csv(tmp_path / "other.csv", index=False)
    store = imported(tmp_path, {"Y": (20, 90)}, validation="other.csv").run(quiet=True)
    assert "set aside 1 of 2 emulators" in store.attrs["findings"]["warnings"][0]
    assert store["history/volume"].item() == 1
    diagnostics = store["wave_diagnostics/1"]
    assert diagnostics["set_aside"].values.tolist() == [True, False]
    assert not diagnostics["cross_validated"].any()


def test_hmers_sirs_runs_give_two_modes_to_predict_from_without_targets(tmp_path, real_data):
    outputs = ["I10", "I25", "I50", "R10", "R25", "R50"]
    campaign = Campaign(
        directory=tmp_path,
        simulator={
            "runs": str(real_data("hmer_sirs_stochastic_training.csv")),
            "outputs": dict.fromkeys(outputs, "level"),
        },
        parameters={"aSI": (0.1, 0.8), "aIR": (0, 0.5), "aSR": (0, 0.05)},
        method="history",
    )
    assert "multistate" in campaign.run(quiet=True).attrs["findings"]["lines"][0]
    runs = pd.read_csv(real_data("hmer_sirs_stochastic_validation.csv"))
    runs["off"] = (runs[outputs[:3]].to_numpy() + runs[outputs[3:]].to_numpy()).max(axis=1) > 50
    points = runs.groupby(["aSI", "aIR", "aSR"], as_index=False)["off"].mean()
    predicted = campaign.predict(points)
    assert np.sqrt(np.mean((values(predicted, "R50", "high_share") - points["off"]) ** 2)) < 0.08
    assert predicted["low"].min() >= 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"targets.Y.output": "populaton"}, 'targets.Y: .* Did you mean "population"'),
        ({"targets.Y.time": 7.4}, "targets.Y.time: .* the nearest time is 7"),
        ({"targets.Y.low": 200}, "targets.Y: low .* is above high"),
        ({"targets.Y.value": 100}, "targets.Y: give either low and high"),
        ({"targets.Y": 100}, "targets.Y: say how well it is known"),
        ({"method.nth": 2}, "method.nth: 2 is more than the number of targets"),
        ({"method.runs": 50}, "method.runs: 50 is fewer than the design"),
        ({"method.validation": "none.csv"}, "method.validation: "),
        ({"method.next_design": "next.csv"}, "only imported runs need it"),
        ({"method.emulator": "variance", "design.replicates": 1}, "needs 2 or more"),
        ({"design.points": 3}, "needs 5 or more points"),
    ],
)
def test_bad_input_is_refused_before_any_run(tmp_path, changes, message):
    file = write_example("birth-death", tmp_path)[0]
    with pytest.raises(InputError, match=message):
        Campaign.from_file(file, changes).run(quiet=True)
    assert not (tmp_path / "birth-death.zarr").exists()


def test_the_birth_death_example_finds_the_band_in_which_the_rates_balance(tmp_path, client):
    file = write_example("birth-death", tmp_path)[0]
    store = Campaign.from_file(file).run(client, quiet=True)
    assert set(store["history/emulator"].values) == {"variance"}
    birth, death = store["history/x"].values.T
    means = 100 * np.exp(15 * (birth - death))
    assert 80 < means.min() < 91 and 109 < means.max() < 120


def test_the_sirs_example_is_valid_and_plans_three_waves(tmp_path):
    file = write_example("sirs", tmp_path)[0]
    assert HistoryMatching.planned_runs(Campaign.from_file(file)._study) == 4500
