"""The posterior of a search and of an ensemble, and what is said of matches under noise."""

import arviz_stats as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

from tests.campaigns import CASES, DAYS, read_group, write_campaign
from trajecta.emulators.posterior import marginal_error
from trajecta.pipeline import Campaign, InputError, export, open_posterior, read_status
from trajecta.pipeline.report.verdict import verdict
from trajecta.pipeline.results.view import Results

NOISY = {"observations.cases.noise": "negative_binomial", "observations.cases.dispersion": 50}
ENSEMBLE = {"method": "ensemble", "design": {"points": 150, "replicates": 1}}


def run(folder, client, before="pass", **keys):
    Campaign.from_file(write_campaign(folder, before), keys).run(client, quiet=True)
    status = read_status(folder / "toy.zarr")
    return status, " ".join(status.findings["warnings"])


def draws(folder):
    export(folder / "toy.zarr", "posterior", folder / "draws.csv")
    return pd.read_csv(folder / "draws.csv")


@pytest.fixture(scope="module")
def searched(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("searched")
    keys = {
        "method": {"name": "search", "runs": 120, "reproducible": True},
        "parameters.size.prior": {"kind": "normal", "mean": 8, "sd": 2},
        "constraints": ["rate * size < 3.1"],
    }
    return folder, *run(folder, client, **NOISY, **keys)


def test_a_search_gives_the_prior_times_the_likelihood_averaged_over_seeds(searched):
    folder, status, warnings = searched
    rng, count = np.random.default_rng(0), 200_000
    rate, size = rng.uniform(0.1, 0.5, count), rng.normal(8, 2, count)
    wander = rng.normal(0, 0.05, (count, 11)).cumsum(axis=1)[:, DAYS]
    means = np.abs(size[:, None]) * np.exp(rate[:, None] * DAYS + wander)
    heights = stats.nbinom.logpmf(CASES, 50, 50 / (50 + means)).sum(axis=1)
    weights = softmax(np.where((size > 5) & (rate * size < 3.1), heights, -np.inf))
    table, exact = draws(folder), np.c_[rate, size]
    assert list(table) == ["chain", "draw", "rate", "size"]
    assert marginal_error(table[["rate", "size"]].to_numpy(), exact, None, weights) < 0.2
    assert (table["rate"] * table["size"] < 3.1).all()
    assert "cannot be trusted" not in warnings
    assert status.distinct_seeds > 20

    runs, chosen = (read_group(folder / "toy.zarr", name) for name in ("runs", "representatives"))
    assert (runs["x"].values[runs["status"].values > 0].prod(axis=1) < 3.1).all()
    x = runs["x"].values[chosen["run"].values]
    assert marginal_error(x, exact, chosen["weight"].values, weights) < 0.3


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_takes_it_as_it_is(searched):
    tree = open_posterior(searched[0] / "toy.zarr")
    summary = az.summary(tree, round_to=4)
    assert summary.loc["rate", "mean"] == pytest.approx(draws(searched[0])["rate"].mean(), abs=1e-3)
    assert (summary["r_hat"] < 1.05).all()
    expected = tree["posterior_predictive"]["cases_expected"].values
    pointwise = stats.nbinom.logpmf(CASES, 50, 50 / (50 + expected))
    np.testing.assert_allclose(tree["log_likelihood"]["cases_observed"], pointwise)
    within_sample = np.log(np.exp(pointwise).mean(axis=(0, 1))).sum()
    assert within_sample - 3 < az.loo(tree).elpd < within_sample


def test_an_ensemble_keeps_out_of_where_runs_fail_and_estimates_the_spread(tmp_path, client):
    keys = ENSEMBLE | {"observations.cases.noise": "lognormal"}
    _, warnings = run(tmp_path, client, 'assert params["size"] > 10', **keys)
    table = draws(tmp_path)
    assert list(table)[2:] == ["rate", "size", "cases_sd"]
    assert (table["size"] < 9.5).mean() < 0.01
    assert "The posterior keeps out of that part" in warnings


def test_a_model_that_cannot_fit_is_said_not_to(tmp_path, client):
    data = {"times": DAYS, "values": [300, 40, 5], "kind": "level", "noise": "poisson"}
    status, warnings = run(tmp_path, client, **ENSEMBLE, **{"observations.cases": data})
    assert "No parameter value fits cases, with Poisson noise" in warnings
    assert f"typically {status.best_distance:.3g} sds from the data" in warnings
    assert "cannot be trusted" in warnings
    said = verdict(Results(tmp_path / "toy.zarr"), status)
    assert (said.tone, said.headline) == ("bad", "No parameter value fits the data.")


def test_replicates_at_a_few_points_prove_nothing_and_condemn_no_model(tmp_path, client):
    wave = '1e3 * (2 + np.sin(params["rate"] * params["size"] * times / 9))'
    exact = f'return dict.fromkeys(["cases", "double"], {wave})'
    values = np.round(1e3 * (2 + np.sin(3 * DAYS / 9)))
    data = {"times": DAYS, "values": values, "kind": "level", "noise": "normal", "sd": 2}
    keys = {"method": "ensemble", "design": {"points": 12, "replicates": 8}}
    _, warnings = run(tmp_path, client, exact, **keys, **{"observations.cases": data})
    assert "cannot be trusted" in warnings
    assert "Add design points" in warnings
    assert "No parameter value fits" not in warnings


def test_a_later_constraint_unmakes_matches_and_the_search_goes_on(tmp_path, client):
    method = {"name": "search", "runs": 80, "matches": 3, "tolerance": 0.2, "posterior": False}
    before, _ = run(tmp_path, client, method=method, design={})
    least = read_group(tmp_path / "toy.zarr", "matches")["x"].values[:, 1].min()
    after, _ = run(tmp_path, client, method=method, design={}, constraints=[f"size < {least}"])
    assert after.done > before.done
    assert (read_group(tmp_path / "toy.zarr", "matches")["x"].values[:, 1] < least).all()


def test_a_likelihood_that_breaks_loses_no_run_and_its_store_needs_no_code(tmp_path, client):
    source = "def f(simulated, observed):\n    return -((simulated - observed) / 15) ** 2 / {}\n"
    (tmp_path / "own.py").write_text(source.format("(2 if max(simulated) < 150 else None)"))
    keys = {"observations.cases.noise": "own.py:f", "method": {"name": "ensemble"}}
    with pytest.raises(InputError, match=r"own\.py:f raised TypeError.*finished runs are kept"):
        run(tmp_path, client, **keys)
    assert read_status(tmp_path / "toy.zarr").done > 0

    (tmp_path / "own.py").write_text(source.format(2))
    status, _ = run(tmp_path, client, **keys)
    (tmp_path / "own.py").unlink()
    cases = read_group(tmp_path / "toy.zarr")["cases"].values[: status.done, DAYS]
    matching = np.sum(((cases - CASES) / 15) ** 2, axis=1) <= stats.chi2.ppf(0.99, 3)
    found = Results(tmp_path / "toy.zarr").matching.matches()
    assert sorted(found) == np.flatnonzero(matching).tolist() != []


def test_shares_are_judged_as_their_counts_are_and_check_says_how(tmp_path):
    def misfits(people):
        data = {"times": DAYS, "values": 100 * CASES / people, "kind": "level"}
        keys = {"observations.cases": data, "method": "ensemble"}
        campaign = Campaign.from_file(write_campaign(tmp_path), keys)
        comparison = campaign._study.comparison
        runs = comparison.scaled("cases", np.outer([1.1, 1.3], data["values"]), {})
        return campaign, comparison.distances_of({"cases": runs})[:, 0] / comparison.tolerances

    campaign, shares = misfits(1e6)
    np.testing.assert_allclose(shares, misfits(1)[1], rtol=0.05)
    assert shares[0] < 1 < shares[1]
    assert "0.011 may be 0.00945 to 0.0128" in str(campaign.check())


def test_the_best_distance_never_rises_and_is_within_the_line_only_for_a_match(tmp_path, client):
    def level(params, seed, times):
        return {name: np.full(2, params[name]) for name in "ab"}

    pd.DataFrame({"a": [0.3, 0.2, 0.09], "b": [0.1, 0.6, 0.49]}).to_csv(tmp_path / "x.csv")
    best = []
    for rows in (1, 2, 3):
        pd.read_csv(tmp_path / "x.csv")[["a", "b"]][:rows].to_csv(tmp_path / "p.csv", index=False)
        Campaign(
            directory=tmp_path,
            simulator={"function": level, "outputs": dict.fromkeys("ab", "level"), "times": [1, 2]},
            parameters=dict.fromkeys("ab", (0, 1)),
            observations={name: {"times": [1, 2], "values": [0, 0]} for name in "ab"},
            design={"file": "p.csv", "replicates": 1},
            method={"name": "ensemble", "scale": "raw", "tolerance": {"a": 0.1, "b": 0.5}},
        ).run(client, quiet=True)
        best.append(read_status(tmp_path / "campaign.zarr").best_distance)
    assert best == pytest.approx([1.5, 1.0, 0.49])


def test_a_search_says_when_the_seed_changes_nothing(tmp_path, client):
    method = {"name": "search", "runs": 28, "posterior": False}
    status, warnings = run(tmp_path, client, "seed = 1", method=method)
    assert "Seeds carry no information" in warnings
    assert "Seeds carry information" not in " ".join(status.findings["lines"])
