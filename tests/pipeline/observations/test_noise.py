"""The keys ``noise``, ``dispersion``, ``sd`` and ``out_of``, and the model that they state."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.campaigns import write_campaign
from trajecta.pipeline import Campaign, InputError
from trajecta.pipeline.cli.data import data
from trajecta.pipeline.matching.comparison import Comparison
from trajecta.pipeline.observations.noise import Noise
from trajecta.pipeline.observations.roughness import spread_by_roughness

WEEKS = [7, 14, 21, 28]
COUNTS = np.array([3.0, 0, 40, 25])
FAMILIES = {
    "poisson": ({}, stats.poisson),
    "negative_binomial": ({"dispersion": 4}, lambda mean: stats.nbinom(4, 4 / (4 + mean))),
    "binomial": ({"out_of": 200}, lambda share: stats.binom(200, share)),
    "normal": ({"sd": 3}, lambda mean: stats.norm(mean, 3)),
    "lognormal": ({"sd": 0.3}, lambda median: stats.lognorm(0.3, scale=median)),
}


def model(params, seed, times):
    return {"cases": times}


def study_of(values=COUNTS, *, output="new", step=7, parameters=(), folder=".", **keys):
    """``values`` are weekly, unless they are a table or ``times`` is given."""
    given = {"file": values} if isinstance(values, pd.DataFrame) else {"times": WEEKS}
    given |= {"column": "cases"} if "file" in given else {"values": values}
    return Campaign(
        directory=folder,
        simulator={"function": model, "outputs": {"cases": output}, "times": range(0, 29, step)},
        parameters={"rate": (0, 1), **dict(parameters)},
        observations={"cases": given | keys},
    )._study


def series_of(*values, **keys):
    return study_of(*values, **keys).comparison.series["cases"]


def noise_of(*values, **keys):
    return series_of(*values, **keys).noise


def matches(noise, expected, params=None):
    return np.sqrt(np.mean(noise.residuals(expected, params) ** 2, axis=1)) <= noise.limit


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_is_scipys(family):
    (keys, law), unit = FAMILIES[family], 200 if family == "binomial" else 1
    values = COUNTS + (family == "lognormal")
    noise = noise_of(values, noise=family, **keys)
    expected = np.array([[2.5, 0.4, 50, 25], [9, 3, 1, 190]]) / unit
    exact = law(expected)
    density = exact.logpmf if hasattr(exact.dist, "pmf") else exact.logpdf
    np.testing.assert_allclose(noise.log_likelihood(expected), density(values))
    np.testing.assert_allclose(noise.variance(expected), exact.var() / unit**2)
    levels = np.array([0.02, 0.5, 0.97])[:, None, None]
    np.testing.assert_allclose(noise.quantile(levels, expected), exact.ppf(levels) / unit)
    assert (np.sign(noise.residuals(expected)) == np.sign(expected - values / unit)).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_the_run_that_made_the_data_matches_99_times_in_100(family):
    (keys, law), unit = FAMILIES[family], 200 if family == "binomial" else 1
    truth = np.array([[1, 3, 8, 20, 50, 90, 120, 80, 35, 12, 4, 1.5]]) / unit
    spread, trials = np.full(12, next(iter(keys.values()), 0.0)), np.full(12, 200.0)
    drawn = law(truth).rvs((600, 12), random_state=0) / unit
    noises = [Noise(family, values, spread, out_of=trials) for values in drawn]
    own, tripled = np.mean([matches(each, truth * [[1], [3]]) for each in noises], axis=0)
    assert 0.975 < own < 0.999 and tripled < 0.2


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial", "lognormal"])
def test_a_run_with_zero_where_cases_were_seen_is_impossible_but_can_be_followed(family):
    noise = noise_of([1, 5, 40, 25], noise=family, **FAMILIES[family][0])
    run = noise.observed * [[0, 1, 1, 1]]
    assert np.isneginf(noise.log_likelihood(run)).tolist() == [[True, False, False, False]]
    assert np.isfinite(noise.residuals(run)).all() and not matches(noise, run)
    assert noise.quantile(np.array(0.9), run)[0, 0] == noise.variance(run)[0, 0] == 0


def test_zero_against_zero_is_certain():
    noise = noise_of(noise="negative_binomial", dispersion=4)
    assert noise.log_likelihood(COUNTS[None])[0, 1] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("step", [1, 7])
@pytest.mark.parametrize("output", ["new", "cumulative"])
@pytest.mark.parametrize("kind", ["new", "cumulative"])
@pytest.mark.parametrize("keys", [{}, {"fraction": 0.5, "delay": 7}])
def test_every_form_of_data_and_output_is_judged_per_period(kind, output, step, keys):
    values = COUNTS.cumsum() if kind == "cumulative" else COUNTS
    series = series_of(values, kind=kind, output=output, step=step, noise="poisson", **keys)
    assert (series.kind, series.times.tolist()) == ("new", WEEKS)
    np.testing.assert_array_equal(series.noise.observed, COUNTS)
    total = series.run_times**2
    run = total if output == "cumulative" else np.diff(total, prepend=0)
    weekly = [0, 24.5, 73.5, 122.5] if keys else [49, 147, 245, 343]
    np.testing.assert_allclose(series.simulated(run[None])[0], weekly)


@pytest.mark.parametrize(
    ("values", "keys", "periods"),
    [
        (COUNTS, {"at": [14, 28]}, [(7, 14, 0), (21, 28, 25)]),
        (COUNTS, {"at": [14, 28], "output": "cumulative"}, [(0, 14, 3), (14, 28, 65)]),
        (COUNTS, {"since": 21, "output": "cumulative"}, [(14, 21, 40), (21, 28, 25)]),
        ([3, 3, 43, 68], {"since": 21, "kind": "cumulative"}, [(21, 28, 25)]),
        (
            [3, 3, 43, 68],
            {"since": 21, "kind": "cumulative", "output": "cumulative"},
            [(21, 28, 25)],
        ),
        ([3, None, None, 25], {"output": "cumulative"}, [(0, 7, 3), (21, 28, 25)]),
        ([3, None, 43, 68], {"kind": "cumulative", "until": 21}, [(-7, 7, 3), (7, 21, 40)]),
        ([3, -2, -1, 25], {}, [(0, 7, 3), (21, 28, 25)]),
    ],
)
def test_what_is_left_out_of_the_data_is_in_no_period(values, keys, periods):
    series = series_of(values, noise="poisson", **{"kind": "new"} | keys)
    assert list(zip(series.starts, series.times, series.noise.observed, strict=True)) == periods
    assert not len(series.gaps)


def test_a_spread_is_a_number_a_list_or_a_parameter():
    assert noise_of(noise="normal", sd=2).spread.tolist() == [2] * 4
    assert noise_of([3, None, 40, 25], noise="normal", sd=[1, 2, 3, 4]).spread.tolist() == [1, 3, 4]
    study = study_of(noise="normal", sd="error", parameters={"error": (1, 9)})
    noise, run = study.comparison.series["cases"].noise, COUNTS + np.full((2, 1), 6)
    assert list(study.model.params([0.5, 2])) == ["rate"]
    np.testing.assert_allclose(noise.residuals(run, {"error": np.array([2, 3])})[:, 0], [3, 2])
    assert noise.spread.tolist() == [5] * 4


TWO_PLACES = pd.DataFrame(
    {"time": [14, 7, 7, 14], "place": list("aabb"), "cases": [8, 2, 5, 1], "s": [12, 3, 4, 5]}
)


@pytest.mark.parametrize(
    ("keys", "spreads"),
    [
        ({"where": {"place": "a"}}, [3, 12]),
        ({"repeated": "sum"}, [5, 13]),
        ({"repeated": "mean"}, [2.5, 6.5]),
        ({"repeated": "min"}, [3, 5]),
        ({"repeated": "max"}, [4, 12]),
        ({"repeated": "last"}, [4, 5]),
        ({"repeated": "sum", "noise": "lognormal"}, [2.5, 6.5]),
    ],
)
def test_a_column_of_spreads_follows_the_rows_that_are_used(keys, spreads):
    assert noise_of(TWO_PLACES, sd="s", **{"noise": "normal"} | keys).spread.tolist() == spreads


@pytest.mark.parametrize("kind", [{"kind": "new"}, {}])
@pytest.mark.parametrize(
    ("family", "key", "weekly"),
    [
        ("normal", "sd", 2 * 7**0.5),
        ("lognormal", "sd", 2 / 7**0.5),
        ("negative_binomial", "dispersion", 14),
    ],
)
def test_days_that_are_summed_into_weeks_have_the_noise_of_their_sum(family, key, weekly, kind):
    days = pd.DataFrame({"time": range(1, 15), "cases": range(1, 15), "s": 2})
    noise = noise_of(days, noise=family, **{key: "s"}, **kind)
    assert noise.observed.tolist() == [28, 77]
    assert noise.spread == pytest.approx([weekly] * 2)


@pytest.mark.parametrize(
    ("family", "truth"),
    [("negative_binomial", 4), ("normal", 3), ("lognormal", 0.3)],
)
def test_an_estimated_spread_is_near_the_truth_and_errs_on_the_wide_side(family, truth):
    times = np.arange(30.0)
    law = FAMILIES[family][1](10 + 300 * np.exp(-(((times - 15) / 6) ** 2)))
    drawn = law.rvs((8, 30), random_state=1).astype(float)
    ratios = np.array([spread_by_roughness(family, times, each) / truth for each in drawn])
    widths = ratios**-0.5 if family == "negative_binomial" else ratios
    assert 0.95 < np.median(widths) < 1.4 and 0.6 < widths.min() < widths.max() < 2


@pytest.mark.parametrize("values", [COUNTS, [0, 0, 0, 0], [5, None, None, None]])
@pytest.mark.parametrize(
    ("family", "name"), [("normal", "sd"), ("negative_binomial", "dispersion")]
)
def test_a_spread_that_is_left_out_is_estimated_from_any_data(family, name, values):
    noise = noise_of(values, noise=family)
    assert (noise.unknown, noise.parameter) == (f"cases_{name}", "")
    assert (noise.spread > 0).all() and "estimated" in noise.describe()


def test_binomial_data_is_a_share_and_a_week_with_no_tests_is_left_out():
    table = pd.DataFrame({"time": WEEKS, "cases": COUNTS, "tests": [30, 0, 80, 25]})
    series = series_of(table, noise="binomial", out_of="tests", kind="new")
    assert (series.kind, series.values.tolist()) == ("level", [0.1, 0.5, 1])
    assert series.noise.out_of.tolist() == [30, 80, 25]
    assert series.simulated(np.arange(5.0)[None]).tolist() == [[1, 3, 4]]
    summed = noise_of(TWO_PLACES, noise="binomial", out_of="s", repeated="sum")
    assert summed.out_of.tolist() == [7, 17]
    totals = study_of([1, 2, 3, 4], noise="binomial", out_of=9, kind="cumulative")
    assert "running totals" in totals.warnings[0]


def poisson(simulated, observed):
    return observed * np.log(simulated) - simulated


OWN = {
    "pointwise": poisson,
    "total": lambda simulated, observed: poisson(simulated, observed).sum(),
    "swapped": lambda observed, simulated: poisson(simulated, observed),
    "abbreviated": lambda obs, sim: poisson(sim, obs),
    "extras": lambda a, b, times, *, params: poisson(a, b) + times - WEEKS + params["rate"] - 0.5,
    "file": "own.py:poisson",
}


@pytest.mark.parametrize("form", OWN)
def test_a_users_function_judges_as_the_family_that_it_spells_out(form, tmp_path):
    text = "from numpy import log\ndef poisson(run, data):\n    return data * log(run) - run\n"
    (tmp_path / "own.py").write_text(text)
    own, usual = noise_of(noise=OWN[form], folder=tmp_path), noise_of(noise="poisson")
    runs, params = np.array([[2.5, 0.4, 50, 25], [9, 3, 1, 190]]), {"rate": np.array([0.5, 0.5])}
    assert own.pointwise == (form != "total")
    np.testing.assert_allclose(own.log_likelihood(runs).sum(1), poisson(runs, COUNTS).sum(1))
    squares = [(noise.residuals(runs, params) ** 2).sum(axis=1) for noise in (own, usual)]
    np.testing.assert_allclose(*squares, rtol=1e-6)
    assert own.variance(runs)[0, 2] == pytest.approx(40, rel=0.15)


@pytest.mark.parametrize("reduce", [np.asarray, np.sum])
def test_a_function_that_scales_runs_itself_does_not_match_all_that_beat_the_data(reduce):
    study = study_of(noise=lambda a, b, params: reduce(poisson(params["rate"] * a, b)))
    assert "greatest where runs are 2 times the data" in study.warnings[0]
    runs = np.outer([2, 10, 10, 3], COUNTS + 1e-3)
    params = {"rate": np.array([0.5, 0.1, 0.5, 0.1])}
    found = matches(study.comparison.series["cases"].noise, runs, params)
    assert found.tolist() == [True, True, False, False]


def test_a_function_that_fails_on_some_run_names_the_run():
    with pytest.raises(InputError, match="gave nan at time 14, for 0 simulated and 0 observed"):
        noise_of(noise=poisson).residuals(COUNTS[None])


@pytest.mark.parametrize(
    "keys",
    [
        {"noise": "poisson", "output": "cumulative", "kind": "new", "delay": 2},
        {"noise": "negative_binomial"},
        {"noise": "normal", "sd": "rate", "parameters": {"rate": (1, 2)}},
        {"noise": "binomial", "out_of": [9, 0, 50, 25]},
        {"noise": poisson},
    ],
)
def test_the_store_gives_the_same_model_back(keys):
    study = study_of(**keys)
    dataset = study.comparison.to_dataset()
    dataset["cases"].attrs = json.loads(json.dumps(dataset["cases"].attrs, allow_nan=False))
    stored = Comparison.stored(dataset, study.clock.times)
    assert stored.to_dataset().identical(study.comparison.to_dataset())
    before, after = (each.series["cases"] for each in (study.comparison, stored))
    assert before.noise.describe() == after.noise.describe()
    assert stored.needs_code == (keys["noise"] is poisson)
    if not stored.needs_code:
        run = np.linspace(0.1, 0.9, 5)[None]
        residuals = [each.noise.residuals(each.simulated(run)) for each in (before, after)]
        np.testing.assert_array_equal(*residuals)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"noise": "poison"}, 'noise: "poison" is not a kind of noise. Did you mean "poisson"'),
        (
            {"noise": "poisson", "values": [1, 2.5, 3, 1]},
            "whole numbers.* 2.5 at time 14. Give raw",
        ),
        ({"noise": "poisson", "values": [1, -2, 3, 1], "output": "level"}, "0 or more.* -2 at"),
        ({"noise": "lognormal"}, 'above 0.* 0 at time 14. Use noise = "negative_binomial"'),
        ({"noise": "binomial"}, "out_of: .* needs it"),
        ({"noise": "binomial", "out_of": 30}, "40 out of 30, which is fewer than the positives"),
        ({"noise": "binomial", "out_of": 50.5}, "not a whole number"),
        ({"noise": "binomial", "out_of": [0, 9, 50, 50]}, "out_of: it is 0 at time 7"),
        ({"noise": "binomial", "out_of": 9, "values": [0.1] * 4}, "not their shares"),
        ({"noise": "binomial", "out_of": "rate"}, "is a parameter. Give a column"),
        ({"noise": "poisson", "sd": 2}, 'sd: it applies only with noise = "normal" or'),
        ({"dispersion": 2}, "dispersion: it applies only with"),
        ({"noise": "normal", "sd": 0}, "sd: should be a number above 0"),
        ({"noise": "normal", "sd": [1, 2]}, "an entry for each"),
        ({"noise": "normal", "sd": [1, None, 1, 1]}, "sd: it is missing at time 14"),
        ({"noise": "normal", "sd": "rate"}, "rate.low: it is 0, but this is the sd"),
        ({"noise": "normal", "sd": "rat"}, 'not in .parameters.* Did you mean "rate"'),
        ({"noise": "normal", "parameters": {"cases_sd": (1, 2)}}, 'Set sd = "cases_sd"'),
        ({"noise": "normal", "sd": "err", "values": TWO_PLACES[:2]}, "cases.sd.* name a parameter"),
        ({"noise": "none.py:f"}, "noise: .*none.py"),
        ({"noise": lambda run: 0}, r"must take \(simulated, observed\)"),
        ({"noise": lambda a, b: 1 / 0}, "raised ZeroDivisionError.* Mend it"),
        ({"noise": lambda a, b: a * np.nan}, "gave nan at time 7"),
        ({"noise": lambda a, b: None}, "gave nothing"),
        ({"noise": lambda a, b: a[:2]}, r"gave an array of shape \(2,\)"),
        ({"noise": lambda a, b: -np.inf}, "gave -inf for the data itself"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keys, message):
    with pytest.raises(InputError, match=message):
        study_of(**keys)


def test_trajecta_data_shows_a_fault_in_the_column_of_tests(tmp_path, capsys):
    file = write_campaign(tmp_path)
    (tmp_path / "cases.csv").write_text("day,cases,tests\n2,18,90\n5,45,40\n")
    data(file, ["observations.cases.noise=binomial", "observations.cases.out_of=tests"])
    assert "at time 5 the data has 45 out of 40" in capsys.readouterr().err
