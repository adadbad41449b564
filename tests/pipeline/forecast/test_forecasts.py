import datetime as dt
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.campaigns import read_group, trajecta, write_campaign
from tests.outbreaks import LAST, MODEL, START, TRUTH
from tests.pipeline.forecast.unweighted import outbreak
from trajecta.pipeline import Campaign, InputError, export, read_status
from trajecta.pipeline.calibration.driver import Driver
from trajecta.pipeline.forecast.stored import Forecast
from trajecta.pipeline.store.reader import Store
from trajecta.simulators import Change, Reseed

MASKS = {"masks": {"from": 35, "scale": {"spread": 0.9}}}


@pytest.fixture(scope="module")
def original(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("outbreak")
    campaign = outbreak(folder, scenarios=MASKS)
    campaign.run(client, quiet=True)
    campaign.forecast(56, client, quiet=True)
    return folder


@pytest.fixture
def folder(original, tmp_path):
    shutil.copytree(original, tmp_path, dirs_exist_ok=True)
    return tmp_path


def stored(folder):
    return read_group(folder / "campaign.zarr", "forecast")


def forecast_runs(folder):
    store = Store(folder / "campaign.zarr")
    return [store.runs(f"projections/{each.name}") for each in store.path.glob("projections/*/")]


def runs_done(folder):
    return sum(np.count_nonzero(table.status == 2) for table in forecast_runs(folder))


def test_each_matching_seed_branches_into_equally_many_futures(original):
    forecast, matches = stored(original), read_group(original / "campaign.zarr", "matches")
    assert forecast["cases"].dims == ("scenario", "sample", "time")
    assert list(forecast["scenario"]) == ["baseline", "masks"]
    assert list(forecast["time"]) == list(range(57))
    runs, counts = np.unique(forecast["run"], return_counts=True)
    assert set(runs) == set(matches["run"].values)
    assert np.ptp(counts) <= 1 < counts.max()
    ill, history = forecast["ill"].values[0], read_group(original / "campaign.zarr")["ill"].values
    np.testing.assert_array_equal(ill[:, : LAST + 1], history[forecast["run"], : LAST + 1])
    assert len(np.unique(ill, axis=0)) == 60


def test_a_forecast_run_is_the_simulators_own_answer(original):
    (table,) = forecast_runs(original)
    run = len(table) - 1
    spread, _, _, branch = table.x[run]
    expected = MODEL["run"](
        {"spread": spread},
        int(table.seed[run]),
        np.arange(57.0),
        reseed=Reseed(LAST, int(branch)),
        changes=[Change(35, {"spread": 0.9 * spread})],
    )
    np.testing.assert_array_equal(stored(original)["ill"][1, -1], expected["ill"])


def test_a_total_starts_from_the_data_and_never_falls(original):
    cases = stored(original)["cases"].values
    assert (cases[..., LAST] == TRUTH[LAST]).all()
    assert (np.diff(cases) >= 0).all()
    assert (cases % 1 == 0).all()
    low, high = np.quantile(cases[0, :, -1], [0.05, 0.95])
    assert low < TRUTH[56] < high < 2 * low


def test_paired_scenarios_differ_by_less_than_unpaired_seeds(original):
    forecast = stored(original)
    baseline, masks = forecast["cases"].values
    np.testing.assert_array_equal(baseline[:, :36], masks[:, :36])
    paired, unpaired = masks[:, -1] - baseline[:, -1], np.roll(masks[:, -1], 1) - baseline[:, -1]
    assert paired.max() < 0
    assert paired.std() < unpaired.std() / 2
    row = Forecast(forecast).summary().set_index(["scenario", "output", "quantity"])
    assert row.loc[("masks", "cases", "total"), "difference"] == np.median(paired)


def test_another_question_reuses_runs_and_removes_none(folder, client):
    first = stored(folder)
    renamed = {"face coverings": MASKS["masks"]}
    again = outbreak(folder, scenarios=renamed).forecast(START + dt.timedelta(56), quiet=True)
    np.testing.assert_array_equal(again["cases"], first["cases"])
    raw = outbreak(folder, forecast={"adjust": False}).forecast("49", quiet=True)
    assert np.ptp(raw["cases"].values[0, :, LAST]) > 0
    assert runs_done(folder) == 120
    outbreak(folder, forecast={"samples": 70}).forecast(56, client, quiet=True)
    assert runs_done(folder) == 130


def test_an_interrupted_forecast_carries_on_to_the_same_answer(folder, client, monkeypatch):
    whole = stored(folder)
    shutil.rmtree(folder / "campaign.zarr" / "projections")
    finish = Driver.finish

    def stop_halfway(driver, planned):
        finish(driver, planned[:50])
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Driver, "finish", stop_halfway)
        outbreak(folder, scenarios=MASKS).forecast(56, client, quiet=True)
    began = forecast_runs(folder)[0].column("started")[:50]
    assert runs_done(folder) == 50
    resumed = outbreak(folder, scenarios=MASKS).forecast(56, client, quiet=True)
    np.testing.assert_array_equal(resumed["cases"], whole["cases"])
    np.testing.assert_array_equal(forecast_runs(folder)[0].column("started")[:50], began)


def test_a_failed_run_takes_its_sample_out_of_every_scenario(folder, client):
    scenarios = {"risky": {"set": {"fragile": 4}}}
    forecast = outbreak(folder, scenarios=scenarios).forecast(56, client, quiet=True)
    assert 30 < forecast.sizes["sample"] < 60
    assert np.isfinite(forecast["cases"]).all()
    failure, idle = forecast.attrs["warnings"]
    assert "a fragile seed" in failure
    assert '"risky" changed nothing' in idle


def test_reports_have_their_fraction_delay_and_noise(folder):
    seen = {"values": np.diff(0.5 * np.r_[0, 0, TRUTH[:-2]]), "fraction": 0.5, "delay": 2}
    clean = outbreak(folder, cases=seen, forecast={"samples": 20}).forecast(42, quiet=True)
    np.testing.assert_allclose(clean["cases_reported"][..., 2:], 0.5 * clean["cases"][..., :-2])
    np.testing.assert_allclose(clean["cases_reported"][..., LAST], 0.5 * TRUTH[LAST - 2], atol=0.5)
    noise = {"samples": 20, "noise": True, "dispersion": 10}
    noisy = outbreak(folder, cases=seen, forecast=noise).forecast(42, quiet=True)
    means, counts = (np.diff(each["cases_reported"][0, :, LAST:]) for each in (clean, noisy))
    assert np.mean((counts - means) ** 2 / (means + means**2 / 10)) == pytest.approx(1, abs=0.25)


def test_few_matches_warn_and_none_refuse(folder):
    distances = read_group(folder / "campaign.zarr", "matches")["distance"].values[:, 0]
    few = {"method": {"tolerance": distances[2] + 1e-9}, "forecast": {"samples": 6}}
    assert "Only 3 distinct" in outbreak(folder, **few).forecast(quiet=True).attrs["warnings"][0]
    for count in (1, 2):
        with pytest.raises(InputError, match=rf"Only {count} distinct.*no forecast.*method\.runs"):
            outbreak(folder, method={"tolerance": distances[count - 1] + 1e-9}).forecast()
    with pytest.raises(InputError, match=r"no forecast\. Raise forecast\.samples"):
        outbreak(folder, forecast={"samples": 2}).forecast()
    with pytest.raises(InputError, match=r"No run matches.*method\.tolerance"):
        outbreak(folder, method={"tolerance": 1e-4}).forecast(quiet=True)


def test_new_data_is_used_and_the_record_of_the_calibration_is_kept(folder, client):
    assert not stored(folder).attrs["warnings"]
    before = read_status(folder / "campaign.zarr")
    forecast = outbreak(folder, cases={"until": 21}, forecast={"samples": 3}).forecast(30, client)
    assert forecast.attrs["origin"] == 21
    assert "has changed since trajecta run" in forecast.attrs["warnings"][1]
    assert read_status(folder / "campaign.zarr") == before


def test_a_simulator_that_cannot_branch_is_rerun_with_one_match_per_seed(tmp_path, client):
    changes = {"design": {"seeds": "common"}, "forecast": {"adjust": False}}
    campaign = outbreak(tmp_path, "plain", **changes)
    matches = campaign.run(client, quiet=True)["matches"]
    within = campaign.forecast(40, quiet=True)
    assert not forecast_runs(tmp_path)
    assert sorted(within["seed"].values) == sorted(set(matches["seed"].values))
    assert within.sizes["sample"] < matches.sizes["match"]

    whole_run = {"slower": {"from": 0, "set": {"spread": 0.2}}}
    beyond = outbreak(tmp_path, "plain", scenarios=whole_run, **changes).forecast(60, client)
    seed = int(beyond["seed"][0])
    for values, spread in zip(beyond["cases"][:, 0], (float(beyond["x"][0, 0]), 0.2), strict=True):
        expected = MODEL["plain"]({"spread": spread}, seed, np.arange(61.0))["cases"]
        np.testing.assert_array_equal(values, expected)
    with pytest.raises(InputError, match=r"scenarios\.masks: .* cannot change parameters part-way"):
        outbreak(tmp_path, "plain", scenarios=MASKS).forecast(60)


def test_copies_of_one_trajectory_count_once(tmp_path, client):
    campaign = outbreak(tmp_path, "seedless")
    matches = campaign.run(client, quiet=True)["matches"]
    forecast = campaign.forecast(40, quiet=True)
    assert forecast.sizes["sample"] == len(np.unique(matches["x"])) == matches.sizes["match"] / 5
    few, seedless = forecast.attrs["warnings"]
    assert "too few" in few
    assert "ignores its seed" in seedless


def test_reruns_whose_past_has_changed_must_match_again(tmp_path, client):
    campaign = outbreak(tmp_path, "fickle", forecast={"adjust": False})
    matches = campaign.run(client, quiet=True)["matches"]
    forecast = campaign.forecast(60, client, quiet=True)
    assert forecast.sizes["sample"] < matches.sizes["match"]
    assert "other values before the last observation" in forecast.attrs["warnings"][0]
    errors = np.log1p(forecast["cases"].values[0, :, 1 : LAST + 1]) - np.log1p(TRUTH[1 : LAST + 1])
    assert np.sqrt(np.mean(errors**2, axis=1)).max() <= 0.2


@pytest.mark.parametrize(
    ("changes", "until", "message"),
    [
        ({}, 20, "--until: 20 .* is not after the last observation"),
        ({}, "soon", '--until: "soon" is not a time'),
        ({}, "nan", '--until: "nan" is not a time'),
        ({"forecast": {"source": "emulator"}}, 56, '"ensemble" does not offer'),
        ({"forecast": {"dispersion": 3}}, 56, r"forecast\.dispersion"),
        ({"forecast": {"hubverse": {"location": 6}}}, 56, "leading zero"),
        ({"scenarios": {"baseline": MASKS["masks"]}}, 56, r"scenarios\.baseline"),
        ({"scenarios": {"a": {"from": 30}}}, 56, r"scenarios\.a: say what changes"),
        ({"scenarios": {"a": {"form": 30}}}, 56, r'scenarios\.a\.form: .*"from"'),
        ({"scenarios": {"a": {"scale": {"spred": 2}}}}, 56, 'Did you mean "spread"'),
        ({"scenarios": MASKS}, 33, r"scenarios\.masks: it starts at time 35"),
    ],
)
def test_bad_input_names_its_cause(original, changes, until, message):
    with pytest.raises(InputError, match=message):
        outbreak(original, **changes).forecast(until)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"set": {"transmision": 1}}, 'Did you mean "transmission"'),
        ({"set": {"population": 10}}, "cannot change part-way"),
        ({"scale": {"fraction_severe": 20}}, "between 0 and 1"),
    ],
)
def test_check_tries_scenarios_against_a_built_in_model(tmp_path, change, message):
    campaign = Campaign(
        directory=tmp_path,
        simulator={"model": "chicago_seir"},
        parameters={"transmission": (0.7, 1.4)},
        scenarios={"a": [{"from": 30, "set": {"transmission": 1}}, {"from": 40, **change}]},
    )
    with pytest.raises(InputError, match=rf"scenarios\.a: .*{message}"):
        campaign.check()


def test_a_hub_file_has_weekly_quantiles_and_whole_sample_paths(folder):
    hub = {"team": "cdph", "location": "06", "samples": 7, "targets": {"cases": "wk inc flu"}}
    forecast = outbreak(folder, forecast={"hubverse": hub}).forecast(56, quiet=True)
    export(folder / "campaign.zarr", output=folder / "hub", format="hubverse")
    path = folder / "hub/model-output/cdph-trajecta/2021-04-03-cdph-trajecta.csv"
    table = pd.read_csv(path, dtype={"location": str, "output_type_id": str})
    ids = ["reference_date", "target", "horizon", "location", "target_end_date"]
    assert list(table) == [*ids, "output_type", "output_type_id", "value"]
    assert table[ids].drop_duplicates().values.tolist() == [
        ["2021-04-03", "wk inc flu", horizon, "06", f"2021-04-{day:02}"]
        for horizon, day in enumerate((3, 10, 17, 24))
    ]
    weekly = np.diff(forecast["cases"].values[0][:, [26, 33, 40, 47, 54]])
    quantiles, samples = (rows for _, rows in table.groupby("output_type"))
    levels = list(quantiles["output_type_id"].unique())
    assert (len(levels), levels[:5], levels[-1]) == (
        23,
        ["0.01", "0.025", "0.05", "0.1", "0.15"],
        "0.99",
    )
    expected = np.quantile(weekly, np.array(levels, float), axis=0)
    np.testing.assert_allclose(quantiles["value"], expected.ravel())
    paths = samples.pivot(index="output_type_id", columns="horizon", values="value")
    np.testing.assert_array_equal(paths, weekly[:7])


def test_the_exported_forecast_is_the_stored_one(original, tmp_path):
    export(original / "campaign.zarr", "forecast", tmp_path / "f.parquet")
    table = pd.read_parquet(tmp_path / "f.parquet").set_index(["scenario", "sample", "time"])
    np.testing.assert_array_equal(xr.Dataset(table)["ill"].unstack(), stored(original)["ill"])
    export(original / "campaign.zarr", "forecast-quantiles", tmp_path / "q.csv")
    last = pd.read_csv(tmp_path / "q.csv").query("scenario == 'masks' and output == 'ill'").iloc[-1]
    assert (last["date"], last["q0.5"]) == (
        "2021-04-26",
        np.median(stored(original)["ill"][1, :, -1]),
    )


def test_the_command_prints_a_table_and_refuses_with_exit_2(tmp_path, client):
    file = write_campaign(tmp_path)
    Campaign.from_file(file, {"method.posterior": False}).run(client, quiet=True)
    Campaign.from_file(file).forecast(10, client, quiet=True)  # So that it needs no workers.
    done = trajecta("forecast", file, "--until", "10")
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("scenario,output,quantity,median,low,high")
    assert "Forecast from time 8 to time 10" in done.stderr
    with pytest.raises(InputError, match="needs dates"):
        export(tmp_path / "toy.zarr", "hubverse")
    refused = trajecta("score", file)
    assert refused.returncode == 2
    assert "no data for a whole period" in refused.stderr
