"""The quantile and dynamic methods, as a user meets them."""

import shutil

import numpy as np
import pandas as pd
import pytest
import zarr
from arviz_stats.base import array_stats
from scipy import stats

from trajecta.emulators.calibration import Summaries
from trajecta.pipeline import Campaign
from trajecta.pipeline.calibration.failures import Viable
from trajecta.pipeline.calibration.method import method_class
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.space import Parameter
from trajecta.pipeline.examples import write_example
from trajecta.pipeline.methods.bayesian import emulation, posterior
from trajecta.pipeline.methods.bayesian.chains import Chains, Effort
from trajecta.pipeline.methods.bayesian.emulation import Emulation
from trajecta.pipeline.methods.bayesian.joint import Joint
from trajecta.pipeline.methods.bayesian.misses import beside_the_fit
from trajecta.pipeline.methods.posterior.groups import UnitPrior
from trajecta.pipeline.observations import Series
from trajecta.pipeline.results.view import Results

TIMES = np.arange(1.0, 13)
TRUTH = {"rate": 0.3, "size": 40.0}
PARAMETERS = {"rate": {"low": 0.1, "high": 0.5}, "size": {"low": 10, "high": 100}}


def growth(rate, size):
    return size * np.exp(rate * TIMES)


def write_runs(path, counts, noise):
    """Imported runs. ``late`` is zero until time 6, and ``flat`` is constant."""
    rng, frames = np.random.default_rng(1), []
    design = stats.qmc.scale(
        stats.qmc.LatinHypercube(2, rng=rng).random(len(counts)), [0.1, 10], [0.5, 100]
    )
    for rate, size in np.repeat(design, counts, axis=0):
        new = growth(rate, size) * np.exp(noise * rng.normal())
        outputs = {"new": new, "cases": new.cumsum(), "late": (new * (TIMES > 6)).cumsum()}
        inputs = {"run": len(frames), "rate": rate, "size": size, "time": TIMES}
        frames.append(pd.DataFrame(inputs | outputs | {"flat": 7.0}))
    pd.concat(frames).to_csv(path / "runs.csv", index=False)


def seen(values, times=TIMES, kind="new", **keys):
    return {"times": list(times[: len(values)]), "values": list(values), "kind": kind, **keys}


def campaign(path, name, observations=None, parameters=PARAMETERS, constraints=(), **method):
    outputs = {"new": "new", "cases": "cumulative", "late": "cumulative", "flat": "level"}
    if observations is None:
        observations = {"cases" if name == "quantile" else "new": seen(growth(**TRUTH)[:8])}
    usual = {"name": name, "folds": 0, "chains": 2, "draws": 100}
    return Campaign(
        directory=path,
        simulator={"runs": "runs.csv", "outputs": outputs},
        parameters=parameters,
        constraints=list(constraints),
        observations=observations,
        method=usual | ({"components": 2, "folds": 2} if name == "quantile" else {}) | method,
    )


def warnings_of(tree):
    return "\n".join(tree.attrs["findings"]["warnings"])


def assert_covers(draws, truth):
    low, high = np.quantile(draws, [0.005, 0.995])
    assert low < truth < high


@pytest.fixture(scope="module", autouse=True)
def little_effort():
    """These posteriors are easy, and the sampler has tests of its own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(posterior, "PARTICLES", 100)
        patch.setattr(emulation, "HYPERPARAMETER_EFFORT", Effort(chains=2, particles=20, tries=1))
        patch.setattr(emulation, "HYPERPARAMETER_DRAWS", (60,))
        patch.setattr(emulation, "MEMBERS", 2)
        yield


@pytest.fixture(scope="module")
def quantile_folder(tmp_path_factory, client):
    path = tmp_path_factory.mktemp("quantile")
    write_runs(path, [20, 30] * 10 + [3], noise=0.1)
    campaign(path, "quantile", emulate=["late", "flat"]).run(client, quiet=True)
    return path


@pytest.fixture(scope="module")
def dynamic_folder(tmp_path_factory, client):
    path = tmp_path_factory.mktemp("dynamic")
    write_runs(path, [1] * 24, noise=0)
    campaign(path, "dynamic").run(client, quiet=True)
    return path


@pytest.fixture
def copy_of(tmp_path, monkeypatch):
    """A finished campaign's folder, in which fitting an emulator again is an error."""

    def copy(folder):
        monkeypatch.setattr(Emulation, "fit", lambda *_: pytest.fail("the emulator was refitted"))
        return shutil.copytree(folder, tmp_path / "copy")

    return copy


def test_the_quantile_method_stores_a_posterior_in_arvizs_conventions(quantile_folder):
    tree = campaign(quantile_folder, "quantile")._reading().store.tree()
    rate = tree["posterior"]["rate"]
    assert rate.dims == ("chain", "draw")
    assert_covers(rate, TRUTH["rate"])
    assert rate.std() < tree["prior"]["rate"].std() / 3
    assert rate.attrs["r_hat"] == pytest.approx(array_stats.rhat(rate.values))
    assert tree["sample_stats"]["lp"].shape == rate.shape
    predictive = tree["posterior_predictive"]
    assert_covers(predictive["cases_total"], growth(**TRUTH).sum())
    assert (np.diff(predictive["cases"]) >= 0).all()
    np.testing.assert_allclose(
        np.log1p(predictive["cases"]),
        np.log1p(predictive["cases_emulator"]) + predictive["cases_discrepancy"],
    )
    assert predictive["cases_observed"].shape[2:] == tree["observed_data"]["cases_observed"].shape
    effect = tree["emulation/cases/main_effects"]["curve"].isel(time=-1)
    assert (np.diff(effect.sel(input=["rate", "size", "quantile"])) > 0).all()
    assert tree["emulation/cases/validation"].attrs["explained"] > 0.95


def test_short_chains_thin_points_and_constant_outputs_are_warned_of(quantile_folder):
    warnings = warnings_of(campaign(quantile_folder, "quantile")._reading().store.tree())
    assert "have not converged" in warnings
    assert "leaves out 1 point with fewer than 10" in warnings
    assert '"flat" is constant' in warnings
    assert "least bad fit" not in warnings


def test_predict_gives_ordered_quantiles_on_the_outputs_own_scale(quantile_folder):
    table = campaign(quantile_folder, "quantile", emulate=["late"]).predict(TRUTH)
    curves = table.pivot(index="time", columns=["output", "statistic"], values="value")
    exact = np.outer(growth(**TRUTH).cumsum(), np.exp(0.1 * stats.norm.ppf([0.05, 0.5, 0.95])))
    np.testing.assert_allclose(curves["cases"][["q0.05", "q0.5", "q0.95"]], exact, rtol=0.12)
    np.testing.assert_allclose(curves["late"].loc[:6], 0, atol=1e-9)
    assert ((table["low"] <= table["value"]) & (table["value"] <= table["high"])).all()


def test_new_data_recalibrates_without_a_new_fit(quantile_folder, copy_of, client):
    later = growth(0.2, 60)
    observations = {"cases": seen(later), "late": seen(later * (TIMES > 6))}
    tree = campaign(copy_of(quantile_folder), "quantile", observations).run(client, quiet=True)
    assert_covers(tree["posterior"]["rate"], 0.2)
    assert tree["posterior"]["rate"].max() < TRUTH["rate"]
    assert "late_quantile" in tree["posterior"]


def test_the_dynamic_method_predicts_past_the_last_observation(dynamic_folder):
    calibrated = campaign(dynamic_folder, "dynamic")
    view = calibrated._reading()
    method = method_class("dynamic")(view.study, view)
    x, curves = method.sample_curves(150, np.random.default_rng(0))
    assert_covers(x[:, 0], TRUTH["rate"])
    assert_covers(curves["new"][:, -1], growth(**TRUTH)[-1])
    np.testing.assert_allclose(curves["new"], [growth(*each) for each in x], rtol=0.1)
    np.testing.assert_allclose(calibrated.predict(TRUTH)["value"], growth(**TRUTH), rtol=0.02)
    terms = view.store.open("emulation/new/dynamics")["term"]
    assert list(terms) == ["lag 1", "lag 2", "intercept", "rate", "size"]


def test_an_interrupted_calibration_resumes_to_the_same_draws(
    dynamic_folder, copy_of, client, monkeypatch
):
    folder, record, lengths = copy_of(dynamic_folder), Chains._record, []
    longer = campaign(folder, "dynamic", draws=160)

    def record_then_die(self, slot, chain, drawn):
        record(self, slot, chain, drawn)
        lengths.append(len(drawn.values))
        if len(lengths) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Chains, "_record", record_then_die)
    with pytest.raises(KeyboardInterrupt):
        longer.run(client, quiet=True)
    assert not (longer.store / "posterior").exists()
    resumed = longer.run(client, quiet=True)["posterior"].to_dataset().load()
    assert lengths == [60, 60]
    for group in ("chains", "posterior"):
        shutil.rmtree(longer.store / group)
    assert longer.run(client, quiet=True)["posterior"].to_dataset().equals(resumed)


def test_a_model_whose_runs_miss_the_data_is_not_called_calibrated(dynamic_folder, copy_of, client):
    observations = {"new": seen(100 * growth(**TRUTH))}
    missed = campaign(copy_of(dynamic_folder), "dynamic", observations)
    tree = missed.run(client, quiet=True)
    assert "outside what the ensemble can produce, above every run" in warnings_of(tree)
    verdict = method_class("dynamic").verdict(Results.of(missed.store))
    assert verdict.tone == "bad"
    assert verdict.headline.startswith("The model does not fit")
    assert verdict.headline in tree.attrs["findings"]["lines"]


@pytest.mark.parametrize(
    ("values", "sd", "message"),
    [
        (100 * np.exp(np.tile([0.6, -0.6, -0.3, 0.3], 3)), 60, None),
        (100 * np.exp(np.tile([0.6, -0.6, -0.3, 0.3], 3)), 5, "outside the posterior predictive"),
        (np.linspace(10, 190, 12), 60, "above or below the data for long stretches"),
    ],
)
def test_a_fit_misses_if_its_errors_are_too_large_or_systematic(values, sd, message):
    series = Series("new", "new", TIMES, values, TIMES - 1, "new", TIMES)
    fitted = np.full((2000, 12), 100.0)
    found = list(beside_the_fit(series, fitted, np.random.default_rng(0).normal(fitted, sd)))
    assert [message in text for text in found] == [True] * bool(message)


def test_a_stated_noise_and_a_constraint_shape_the_posterior(quantile_folder, copy_of, client):
    counts = np.random.default_rng(3).negative_binomial(8, 8 / (8 + growth(**TRUTH)))
    observations = {"cases": seen(counts.tolist(), noise="negative_binomial")}
    tree = campaign(
        copy_of(quantile_folder),
        "quantile",
        observations,
        constraints=["rate * size < 13"],
        error_floor=3,
    ).run(client, quiet=True)
    for draws in tree["posterior"], tree["prior"]:
        assert 12.5 < (draws["rate"] * draws["size"]).max() < 13
    size, predictive = tree["posterior"]["cases_dispersion"].values, tree["posterior_predictive"]
    assert_covers(size, 8)
    assert "cases_error_precision" not in tree["posterior"]
    means, size = np.diff(predictive["cases"], prepend=0).clip(min=0.01), size[..., None]
    exact = stats.nbinom(size, size / (size + means))
    pointwise = tree["log_likelihood"]["cases_observed"]
    assert pointwise.dims == ("chain", "draw", "cases_time")
    np.testing.assert_allclose(pointwise, exact.logpmf(counts))
    scores = (predictive["cases_observed"].values - means) / exact.std()
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.1)
    assert "method.error_floor has no effect" in warnings_of(tree)
    assert "least bad fit" not in warnings_of(tree)


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"noise": "poisson"}, lambda mean, _: stats.poisson(mean).logpmf),
        (
            {"noise": "negative_binomial", "dispersion": "spread"},
            lambda mean, k: stats.nbinom(k, k / (k + mean)).logpmf,
        ),
        (
            {"noise": "lognormal", "sd": "spread"},
            lambda mean, sd: stats.lognorm(sd, 0, mean).logpdf,
        ),
        ({"noise": "normal", "sd": "spread"}, lambda mean, sd: stats.norm(mean, sd).logpdf),
    ],
)
def test_an_exact_emulator_gives_the_noises_own_likelihood(dynamic_folder, keys, exact):
    """Small counts, whose logs are far from normal."""
    counts = np.array([1, 2, 1, 1, 3, 2, 5, 3, 6, 11, 9, 17])
    parameters = PARAMETERS | ({"spread": (0.5, 3)} if len(keys) > 1 else {})
    observations = {"new": seen(counts.tolist(), fraction=0.01, **keys)}
    view = campaign(dynamic_folder, "dynamic")._reading()
    method = method_class("dynamic")(view.study, view)
    runs = Summaries.of(np.zeros((1, 2)), [growth(**TRUTH)[None]])
    study = Campaign(
        simulator={
            "function": lambda params, seed, times: {},
            "outputs": {"new": "new"},
            "times": list(TIMES),
        },
        parameters=parameters,
        observations=observations,
        method={"name": "dynamic"},
    )._study
    members = {"new": method._emulations["new"].members}
    joint = Joint(study, method._family, members, {"new": runs}, Viable(study.space))
    unit = np.random.default_rng(4).uniform(0.3, 0.55, (5, len(parameters)))
    x = study.space.from_unit(unit)
    expected = [exact(0.01 * growth(*each[:2]), each[-1])(counts).sum() for each in x]
    np.testing.assert_allclose(joint.calibration.log_likelihood(unit), expected, rtol=0.02)


def test_a_posterior_of_the_first_release_is_read_and_then_replaced(quantile_folder, copy_of):
    old = campaign(copy_of(quantile_folder), "quantile")
    for group in "posterior", "emulation/cases/model":
        del zarr.open_group(old.store / group).attrs["revision"]
    view = old._reading()
    method = method_class("quantile")(view.study, view)
    for stage in method._posterior, method._emulations["cases"]:
        assert stage.is_stored
        assert not stage.is_current


def test_a_prior_and_sums_over_longer_periods_are_honoured(dynamic_folder, copy_of, client):
    prior = {"kind": "normal", "mean": 40, "sd": 1}
    tree = campaign(
        copy_of(dynamic_folder),
        "dynamic",
        {"new": seen(growth(**TRUTH).reshape(4, 3).sum(axis=1), TIMES[2::3])},
        PARAMETERS | {"size": PARAMETERS["size"] | {"prior": prior}},
        noise_prior=[3, 0.002],
    ).run(client, quiet=True)
    assert float(tree["posterior"]["rate"].median()) == pytest.approx(TRUTH["rate"], abs=0.004)
    assert tree["posterior"]["size"].std() < 1.2


def test_a_reporting_fraction_is_calibrated_with_sampled_hyperparameters(tmp_path, client):
    def run(params, seed, times):
        return {"new": 40 * np.exp(params["rate"] * times)}

    tree = Campaign(
        directory=tmp_path,
        simulator={"function": run, "outputs": {"new": "new"}, "times": list(TIMES)},
        parameters={"reported": (0.1, 1), "rate": (0.1, 0.5)},
        observations={"new": seen(0.4 * growth(**TRUTH), fraction="reported")},
        design={"points": 12},
        method={"name": "dynamic", "hyperparameters": "sampled", "folds": 0, "order": 1}
        | {"chains": 2, "draws": 40, "noise_prior": [3, 0.002]},
    ).run(client, quiet=True)
    assert float(tree["posterior"]["reported"].median()) == pytest.approx(0.4, rel=0.05)
    lengthscales = tree["emulation/new/model"]["lengthscales"]
    assert lengthscales.sizes["input"] == 1
    assert len(np.unique(lengthscales)) == 2


def test_outputs_at_one_time_are_calibrated_with_sampled_hyperparameters(tmp_path, client):
    rng = np.random.default_rng(2)
    rate = np.repeat(np.linspace(0.1, 0.5, 10), 20)
    pd.DataFrame({"rate": rate, "size": rng.poisson(1000 * rate)}).to_csv(tmp_path / "runs.csv")
    tree = Campaign(
        directory=tmp_path,
        simulator={"runs": "runs.csv", "outputs": {"size": "level"}},
        parameters={"rate": (0.1, 0.5)},
        observations={"size": seen([300], times=[0], kind="level")},
        method={"name": "quantile", "hyperparameters": "sampled", "kernel": "paper", "folds": 0}
        | {"chains": 2, "draws": 60, "error_share": 0.02, "discrepancy": False},
    ).run(client, quiet=True)
    assert float(tree["posterior"]["rate"].median()) == pytest.approx(0.3, abs=0.02)
    assert len(np.unique(tree["emulation/size/model"]["precision"])) == 2


def test_a_method_that_cannot_use_a_prior_says_so(tmp_path):
    file = write_example("h1n1", tmp_path)[0]
    assert not Campaign.from_file(file)._study.warnings
    (warning,) = Campaign.from_file(file, {"method": {"name": "history"}})._study.warnings
    assert warning.startswith("parameters.holiday_reduction.prior")


def test_results_of_other_settings_are_not_passed_off_as_current(dynamic_folder):
    with pytest.raises(InputError, match="Do trajecta run first"):
        campaign(dynamic_folder, "dynamic", order=1).predict(TRUTH)
    view = campaign(dynamic_folder, "dynamic", lags="observed")._reading()
    method = method_class("dynamic")(view.study, view)
    with pytest.raises(InputError, match="holds no posterior"):
        method.sample_points(1, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("name", "observations", "message"),
    [
        ("quantile", None, "needs at least 10 replicates"),
        ("dynamic", {"flat": seen([7, 7], kind="level")}, '"flat" is constant'),
    ],
)
def test_runs_that_cannot_be_emulated_are_refused(
    dynamic_folder, copy_of, client, name, observations, message
):
    with pytest.raises(InputError, match=message):
        campaign(copy_of(dynamic_folder), name, observations).run(client, quiet=True)


@pytest.mark.parametrize(
    ("example", "overrides", "message"),
    [
        ("ebola", {"design.replicates": 4}, "design.replicates: 4 replicates .* at least 10"),
        ("ebola", {"method.quantiles": [0, 0.5]}, "method.quantiles"),
        ("ebola", {"method.discrepancy_width": 0.1}, "over 200 kernels"),
        ("ebola", {"method.emulate": ["case"]}, 'Did you mean "cases"'),
        ("ebola", {"parameters.travel.prior": "normal"}, "takes mean and sd"),
        ("h1n1", {"design.points": 8}, "design.points: 8 points are too few"),
        ("h1n1", {"method.folds": 1}, "2 or more"),
        ("h1n1", {"method.scale": "raw", "method.offset": 2}, "offset has no effect"),
    ],
)
def test_unworkable_settings_are_refused_before_any_run(tmp_path, example, overrides, message):
    file = write_example(example, tmp_path)[0]
    assert Campaign.from_file(file)._study.comparison
    with pytest.raises(InputError, match=message):
        Campaign.from_file(file, overrides).check()


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"log": True}, stats.loguniform(1, 9)),
        ({"integer": True}, stats.randint(1, 10)),
        (
            {"log": True, "prior": {"kind": "normal", "mean": 3, "sd": 2}},
            stats.truncnorm(-1, 3, 3, 2),
        ),
        ({"prior": {"kind": "beta", "a": 2, "b": 5}}, stats.beta(2, 5, 1, 8)),
        ({"prior": {"kind": "lognormal", "median": 3, "sd": 0.2}}, stats.lognorm(0.2, scale=3)),
    ],
)
def test_a_prior_is_stated_in_the_parameters_own_units(keys, exact):
    parameter, probability = Parameter(low=1, high=9, **keys), np.array([0.03, 0.4, 0.95])
    values = parameter.from_unit(UnitPrior(parameter).quantile(probability))
    np.testing.assert_allclose(values, exact.ppf(probability), rtol=1e-5)
