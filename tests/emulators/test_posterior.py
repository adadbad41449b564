import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from trajecta.emulators.crn import NEW_SEED, Runs
from trajecta.emulators.posterior import (
    Cover,
    FairRuns,
    Inference,
    NoPosteriorError,
    Question,
    Term,
    balancing_weights,
    expected_error,
    held_out_coverage,
    marginal_error,
    surprise,
)
from trajecta.emulators.sampling import Beta, Uniform

TIMES = np.arange(1.0, 7)
UNIFORM = [Uniform(0, 1)] * 2
COUNTS = np.array([26.0, 45, 55, 90, 118, 160])


def grow(x, rng, wander=0.08):
    steps = rng.normal(0, wander, (len(x), len(TIMES)))
    return (5 + 45 * x[:, 1:2]) * np.exp((0.1 + 0.5 * x[:, :1]) * TIMES + steps.cumsum(axis=1))


def die_or_grow(x, rng):
    return grow(x, rng) * (rng.random((len(x), 1)) < 0.1 + 0.9 * x[:, 1:2])


def counts(observed=COUNTS, dispersion=30):
    def log_likelihood(expected, unknowns):
        size = dispersion or 10 ** (3 * unknowns[:, 2:3])
        return stats.nbinom.logpmf(observed, size, size / (size + expected))

    return Term(observed, log_likelihood, spread=None if dispersion else 2, floor=0.0)


def question(term, priors=UNIFORM, **keys):
    return Question([term], priors, np.full(len(priors), 0.5), **keys)


def uniform_runs(simulate, count, rng):
    x = rng.random((count, 2))
    return FairRuns(x, [simulate(x, rng)])


CASES = {
    "counts": (question(counts()), grow),
    "an estimated dispersion": (question(counts(dispersion=None), [Uniform(0, 1)] * 3), grow),
    "a tolerance": (question(Term.within(np.log(COUNTS), 0.2)), lambda *a: np.log(grow(*a))),
    "more runs than are used": (question(counts(dispersion=5)), grow),
    "die-outs": (question(counts()), die_or_grow),
    "no chance at all": (question(counts()), lambda x, rng: grow(x, rng, wander=0)),
    "a prior and a constraint": (
        question(counts(), [Uniform(0, 1), Beta(4, 2)], allowed=lambda u: u[:, 0] > 0.4),
        grow,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_posterior_is_that_of_importance_sampling_over_whole_runs(case):
    asked, simulate = CASES[case]
    rng = np.random.default_rng(1)
    draws = Inference.fit(
        asked, uniform_runs(simulate, 12_000 if "more" in case else 600, rng)
    ).sample(rng, chains=1)
    points = np.column_stack([prior.quantile(rng.random(60_000)) for prior in asked.priors])
    points = points[asked.allowed(points)] if asked.allowed else points
    weights = softmax(asked.terms[0].log_likelihood(simulate(points, rng), points).sum(axis=1))
    assert marginal_error(draws.unknowns[0], points, None, weights) < 0.2
    assert marginal_error(points, points, None, weights) > 0.4
    assert np.isfinite(draws.log_likelihood[0]).all()


def test_averaging_over_the_scatter_is_the_dense_normal_formula():
    rng = np.random.default_rng(2)
    inference = Inference.fit(question(counts()), uniform_runs(grow, 100, rng))
    blurred = inference.blurred(np.array([[0.5, 0.3, 0.4]]))[0]
    emulator, noise = inference.emulator, np.diag(blurred.variances[0])
    scatter = blurred.sizes**2 * (
        emulator.factors @ emulator.factors.T + np.diag(emulator.diagonal)
    )
    density = stats.multivariate_normal(blurred.mean[0], scatter + noise).logpdf(blurred.centres[0])
    height = stats.multivariate_normal(cov=noise).logpdf(0 * TIMES)
    assert blurred.log_overlap()[0] == pytest.approx(density - height)
    gain = scatter @ np.linalg.inv(scatter + noise)
    mean = blurred.mean[0] + gain @ (blurred.centres - blurred.mean)[0]
    np.testing.assert_allclose(blurred.likeliest()[0], mean)
    curves = blurred.draw(40_000, rng)[:, 0]
    np.testing.assert_allclose(curves.mean(axis=0), mean, atol=0.02)
    np.testing.assert_allclose(np.cov(curves.T), scatter - gain @ scatter, atol=0.01)


def test_the_expected_error_falls_with_the_runs_and_misfit_is_a_surprise():
    rng, errors = np.random.default_rng(3), []
    for count in (40, 1000):
        inference = Inference.fit(question(counts()), runs := uniform_runs(grow, count, rng))
        errors.append(expected_error(inference, states := inference.explore(rng), rng))
    assert errors[0] > 3 * errors[1] > 0
    assert surprise(inference, states) > 0.05
    backwards = Inference.fit(question(counts(COUNTS[::-1])), runs)
    assert surprise(backwards, backwards.explore(rng)) < 1e-6


def test_fresh_seeds_expose_an_emulator_that_is_wrong():
    rng = np.random.default_rng(4)
    runs = uniform_runs(grow, 400, rng)
    assert held_out_coverage(question(counts()), runs)[0] == pytest.approx(0.9, abs=0.1)
    wilder = uniform_runs(lambda x, rng: grow(x, rng, wander=0.4), 100, rng)
    assert held_out_coverage(question(counts()), FairRuns.joined([runs[:300], wilder]))[0] < 0.6


@pytest.mark.parametrize(
    ("x", "reason"), [(np.eye(2)[[0, 1] * 20], "too few values"), (np.eye(2), "there are 2")]
)
def test_too_few_runs_give_no_posterior(x, reason):
    with pytest.raises(NoPosteriorError, match=reason):
        Inference.fit(question(counts()), FairRuns(x, [grow(x, np.random.default_rng(0))]))


def test_covering_runs_leave_a_search_that_crowds_one_spot():
    rng, asked = np.random.default_rng(5), question(counts(dispersion=3))
    cover, told = Cover(asked, np.asarray, seed=0), []
    for first in range(0, 120, 20):
        crowded = 0.3 + 0.02 * rng.random((20, 2)) if first else rng.random((20, 2))
        runs = cover.revise(Runs.on_new_seed(crowded), rng, room=120 - first)
        told.append(FairRuns(runs.x, [grow(runs.x, rng)]))
        cover.tell(range(first, first + 20), told[-1], np.zeros(20, dtype=bool))
    inference = Inference.fit(asked, FairRuns.joined(told))
    assert marginal_error(FairRuns.joined(told[-3:]).x, inference.explore(rng)[:, :2]) < 0.5


def test_follow_ups_give_way_only_while_the_posterior_needs_the_budget():
    rng, cover = np.random.default_rng(7), Cover(question(counts()), np.asarray, seed=0)
    cover.tell([*range(20), *[0] * 24], uniform_runs(grow, 44, rng), np.zeros(44, dtype=bool))
    follow_ups = Runs(rng.random((20, 2)), np.arange(20))
    assert np.mean(cover.revise(follow_ups, rng, room=10).seeds == NEW_SEED) > 0.5
    assert NEW_SEED not in cover.revise(follow_ups, rng, room=10**6).seeds


def test_the_error_is_scipys_wasserstein_distance_and_weights_remove_it():
    rng = np.random.default_rng(6)
    target, crowded = rng.normal(0, [1, 10], (4000, 2)), rng.normal([0.6, 0], [1, 16], (150, 2))
    distances = [stats.wasserstein_distance(crowded[:, k], target[:, k]) for k in range(2)]
    before = marginal_error(crowded, target)
    assert before == pytest.approx(np.mean(distances / target.std(axis=0)), rel=0.03)
    assert marginal_error(crowded, target, balancing_weights(crowded, target)) < before / 3
