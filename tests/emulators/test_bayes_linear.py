"""The Bayes linear, variance and multistate emulators, and the choice among them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from trajecta.emulators.designs import sobol
from trajecta.emulators.history import (
    Criteria,
    TrainingRuns,
    UnsuitableRuns,
    fit_wave,
)
from trajecta.emulators.history.bayes_linear import fit_bayes_linear
from trajecta.emulators.history.emulators import choose_emulator
from trajecta.emulators.history.modes import find_modes
from trajecta.emulators.history.moments import fit_moments, sample_variances
from trajecta.emulators.history.regression import select_regression
from trajecta.emulators.links import Belief, Link, candidate_links
from trajecta.emulators.warping import warp, warp_slope

RAW = [Link("identity")]


def design(points, inputs, replicates=1, seed=0):
    rng = np.random.default_rng(seed)
    return np.repeat(sobol(points, inputs, rng), replicates, axis=0), rng


def outbreaks(x, rng):
    """Cases and those spared: an outbreak takes off with a chance that rises with x0."""
    off = rng.random(len(x)) < expit(10 * (x[:, 0] - 0.4))
    cases = rng.poisson(np.where(off, 300 + 400 * x[:, 1], 3)).astype(float)
    return np.c_[cases, 1000 - cases], off


def test_stepwise_selection_finds_the_terms_of_a_polynomial():
    x, rng = design(60, 4)
    z = 2 * x - 1
    y = 3 * z[:, 0] + 2 * z[:, 0] * z[:, 2] - 2 * z[:, 1] ** 2 + rng.normal(0, 0.1, 60)
    terms = select_regression(x, y, np.full(60, 0.01), order=2).terms
    assert {(), (0,), (0, 2), (1, 1)} <= set(terms)
    assert not any(3 in term for term in terms)


def test_idle_inputs_are_inactive_even_if_no_polynomial_shows_the_active_ones():
    x, _ = design(50, 4)
    emulator = fit_bayes_linear(x, np.sin(12 * x[:, 0]) + x[:, 2], np.zeros(50), links=RAW)
    assert emulator.active.tolist() == [0, 2]


def test_the_adjustment_is_the_bayes_linear_formula():
    x, rng = design(20, 2)
    y, noise = np.sin(3 * x[:, 0]) + 4 * x[:, 1] + rng.normal(0, 0.1, 20), np.full(20, 0.01)
    emulator, new = fit_bayes_linear(x, y, noise, links=RAW), rng.random((5, 2))
    both = np.vstack([x, new])
    basis, gp = emulator.regression.basis(both), emulator.gp
    prior = 1e6 * basis @ basis.T + emulator.nugget * np.eye(25)
    prior += gp.variance * gp.kernel(warp(both[:, emulator.active], emulator.bends))
    gain = np.linalg.solve(prior[:20, :20] + np.diag(noise), prior[:20, 20:]).T
    belief = emulator(new)
    np.testing.assert_allclose(belief.value, gain @ y, atol=1e-4)
    adjusted = np.diag(prior[20:, 20:] - gain @ prior[:20, 20:])
    np.testing.assert_allclose(belief.variance, adjusted, rtol=1e-3)


def test_leaving_one_out_is_like_giving_that_point_endless_noise():
    x, _ = design(15, 2)
    emulator = fit_bayes_linear(x, np.sin(4 * x.sum(axis=1)), np.full(15, 0.01), links=RAW)
    blind = emulator.adjusted_by(emulator.linked, np.where(np.arange(15) == 3, 1e10, 0.01))(x[3:4])
    held_out = emulator.leave_one_out()
    assert (held_out.centre[3], held_out.sd[3]) == pytest.approx((*blind.centre, *blind.sd), 1e-5)


def test_the_warp_keeps_the_ends_and_its_slope_agrees_with_finite_differences():
    x, bends = np.tile(np.linspace(0, 1, 7)[:, None], 3), np.array([-3.0, 0.0, 2.0])
    np.testing.assert_allclose(warp(x, bends)[[0, -1]], x[[0, -1]], atol=1e-12)
    differences = (warp(x, bends + 1e-3) - warp(x, bends - 1e-3)) / 2e-3
    np.testing.assert_allclose(warp_slope(x, bends), differences, atol=1e-4)


def test_a_belief_on_the_log_scale_has_the_moments_of_a_lognormal():
    belief = Belief(Link("log"), np.array([1.0]), np.array([0.4]))
    mean = np.exp(1.08)
    assert belief.mean == pytest.approx(mean)
    assert belief.variance == pytest.approx(mean**2 * np.expm1(0.16) + (mean - np.e) ** 2, 1e-5)


def test_exponential_growth_is_emulated_on_the_log_scale():
    x, _ = design(20, 2)
    y = np.exp(5 * x[:, 0] - 2 * x[:, 1])
    assert fit_bayes_linear(x, y, (0.02 * y) ** 2, links=candidate_links(y)).link.name == "log"


def test_the_variance_is_unbiased_with_two_replicates_at_most_points():
    points, rng = design(300, 1)
    x = np.repeat(points, np.where(np.arange(300) < 3, 50, 2), axis=0)
    moments = fit_moments(x, rng.normal(0, np.exp(x[:, 0])), stochastic=True)
    grid = np.array([[0.2], [0.5], [0.8]])
    np.testing.assert_allclose(moments.spread(grid).value, np.exp(2 * grid[:, 0]), rtol=0.3)


def test_heavy_tails_lower_the_degrees_of_freedom_of_a_sample_variance():
    x, rng = design(40, 1, replicates=200)
    variances, freedom = sample_variances(x, rng.laplace(size=len(x)))[1:]
    assert freedom[0] == pytest.approx(2 / (2 / 199 + 3 / 200), rel=0.2)
    assert np.var(variances / 2) == pytest.approx(2 / freedom[0], rel=0.4)


def test_counts_that_fall_to_zero_are_never_predicted_below_it():
    x, rng = design(20, 2, replicates=10)
    y = rng.poisson(100 * (x[:, :1] - 0.5).clip(min=0)).astype(float)
    statistics = fit_wave(TrainingRuns.of(x, y), Criteria([]), kind="variance").emulators.statistics
    found = statistics(rng.uniform(-0.2, 1.2, (300, 2)), 0)
    assert np.min(found["mean"]) >= 0
    assert np.min(found["variance"]) > 0


@pytest.mark.parametrize(
    ("replicates", "simulate", "kind"),
    [
        (1, lambda x, rng: rng.normal(x), "deterministic"),
        (5, lambda x, rng: np.sin(x) / 3, "deterministic"),
        (20, lambda x, rng: rng.normal(10 * x, 0.1 + x), "variance"),
        (20, lambda x, rng: rng.poisson(x[:, :1]).astype(float), "variance"),
        (20, lambda x, rng: rng.lognormal(x), "variance"),
        (20, lambda x, rng: outbreaks(x, rng)[0], "multistate"),
        (4, lambda x, rng: outbreaks(x, rng)[0], "multistate"),
    ],
)
def test_the_runs_choose_the_emulator(replicates, simulate, kind):
    x, rng = design(30, 2, replicates)
    assert choose_emulator(TrainingRuns.of(x, simulate(x, rng))).kind == kind


def test_an_emulator_that_the_runs_cannot_support_is_refused():
    x, rng = design(10, 2)
    with pytest.raises(UnsuitableRuns, match="none of the points had replicates"):
        choose_emulator(TrainingRuns.of(x, rng.normal(x)), "variance")
    with pytest.raises(UnsuitableRuns, match="5 or more points, not 4"):
        choose_emulator(TrainingRuns.of(x[:4], x[:4]))


def test_multistate_gives_way_to_variance_when_a_mode_is_hardly_seen():
    x, rng = design(10, 1, replicates=10)
    y = rng.normal(0, 1, (100, 1)) + 50 * (np.arange(100) < 3)[:, None]
    choice = choose_emulator(TrainingRuns.of(x, y), "multistate")
    assert choice.kind == "variance"
    assert choice.reason.startswith("not multistate")


def test_a_deterministic_emulator_of_noisy_replicates_pools_their_variance():
    x, rng = design(20, 1, replicates=20)
    moments = fit_moments(x, rng.normal(x[:, 0], 2), stochastic=False)
    assert moments.spread(x[:1]).value == pytest.approx(4, rel=0.2)


def test_labels_hold_where_only_one_mode_is_seen_and_the_modes_drift_past_each_other():
    x, rng = design(40, 2, replicates=20)
    high = rng.random(len(x)) < (2 * x[:, 1] - 0.5)
    y = (40 * x[:, 0] + 15 * high + rng.normal(-9, 1, len(x)))[:, None]
    np.testing.assert_array_equal(find_modes(x, y).high(x, y), high)


@pytest.fixture(scope="module")
def multistate():
    x, rng = design(30, 2, replicates=60)
    runs = TrainingRuns.of(x, outbreaks(x, rng)[0])
    return runs, fit_wave(runs, Criteria([])).emulators


def test_multistate_emulators_recover_the_share_and_each_modes_moments(multistate):
    x = np.c_[np.linspace(0.3, 0.7, 9), np.linspace(0.2, 0.8, 9)]
    found = {name: values[0] for name, values in multistate[1].statistics(x, 0).items()}
    share, high = expit(10 * (x[:, 0] - 0.4)), 300 + 400 * x[:, 1]
    np.testing.assert_allclose(found["high_share"], share, atol=0.07)
    np.testing.assert_allclose(found["high_mean"], high, rtol=0.02)
    np.testing.assert_allclose(found["high_variance"], high, rtol=0.25)
    np.testing.assert_allclose(found["low_mean"], 3, rtol=0.15)
    np.testing.assert_allclose(found["mean"], share * high + (1 - share) * 3, atol=30)
    np.testing.assert_allclose(found["variance"], share * (1 - share) * high**2, rtol=0.4)


def test_the_high_mode_of_a_falling_output_is_the_other_one(multistate):
    x = np.array([[0.2, 0.5], [0.6, 0.5]])
    cases, spared = (multistate[1].statistics(x, output) for output in (0, 1))
    np.testing.assert_allclose(spared["high_share"][0], 1 - cases["high_share"][0])
    np.testing.assert_allclose(spared["high_mean"][0], 997, atol=1)


def test_every_interval_holds_its_value_and_shares_stay_between_zero_and_one(multistate):
    emulators = replace(multistate[1], share=replace(multistate[1].share, widening=4))
    found = emulators.statistics(np.random.default_rng(1).uniform(-0.5, 1.5, (200, 2)), 0)
    for value, low, high in found.values():
        assert np.all((low >= 0) & (low <= value) & (value <= high))
    assert np.max(found["high_share"]) <= 1


def test_shuffling_the_runs_changes_nothing(multistate):
    runs, emulators = multistate
    order = np.random.default_rng(2).permutation(len(runs.x))
    again = fit_wave(TrainingRuns.of(runs.x[order], runs.y[order]), Criteria([])).emulators
    np.testing.assert_equal(
        again.statistics(runs.x[::97], 0), emulators.statistics(runs.x[::97], 0)
    )
