"""Implausibility, the diagnostics, and sampling the region that is left."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.special import expit
from scipy.stats import kstest

from trajecta.emulators.designs import sobol
from trajecta.emulators.history import (
    Criteria,
    OutputTarget,
    Region,
    Subject,
    TrainingRuns,
    find_conflict,
    fit_wave,
    last_implausibility,
    narrow,
    thin,
    usual_cutoff,
    waves_passed,
)
from trajecta.emulators.history.diagnostics import Validation, assess
from trajecta.emulators.history.implausibility import nth_maximum
from trajecta.emulators.history.moments import PointStatistics
from trajecta.emulators.links import Belief, Link


def belief(values, sd):
    return Belief(Link("identity"), np.array(values, float), np.full(len(values), float(sd)))


def check(simulated, emulated, sd, target=None):
    zeros = np.zeros(len(simulated))
    summaries = PointStatistics(zeros[:, None], np.array(simulated, float), zeros)
    return Validation(summaries, belief(emulated, sd), target, zeros)


def explore(inputs, implausibility, cutoff=3, seed=0):
    rng = np.random.default_rng(seed)
    return narrow(Region.cube(inputs, 2000, rng), implausibility, cutoff=cutoff, size=800, rng=rng)


def test_implausibility_adds_every_variance_and_is_zero_inside_an_interval():
    spread = np.full(3, 16.0)
    value = OutputTarget(10, 10, sd=2, discrepancy=2)
    assert value.implausibility(belief([0, 10, 25], 1), spread) == pytest.approx([2, 0, 3])
    interval = OutputTarget(90, 110, single_run=False)
    assert interval.implausibility(belief([80, 95, 112], 2), spread) == pytest.approx([5, 0, 1])


def test_a_skewed_error_has_an_sd_for_each_side():
    target = OutputTarget(10, 10, sd=5, sd_below=2)
    assert target.implausibility(belief([4, 25], 0), np.zeros(2)) == pytest.approx([3, 3])


@pytest.mark.parametrize("side", [0.5, 0.01])
def test_an_allowed_part_is_sampled_and_measured(side):
    def allowed(x):
        return x.max(axis=1) < side

    region = Region.where(allowed, np.zeros((1, 2)), 400, np.random.default_rng(0))
    assert region.volume == pytest.approx(side**2, rel=0.1)
    assert kstest(region.points[:, 0] / side, "uniform").statistic < 0.1


def test_the_second_maximum_forgives_one_target():
    assert nth_maximum(np.array([[1.0, 9.0, 2.0], [5.0, 4.0, 0.0]]), 2).tolist() == [2, 4]


def test_the_usual_cutoff_keeps_the_truth_as_often_with_six_targets_as_with_one():
    errors = np.abs(np.random.default_rng(0).normal(size=(200_000, 6)))
    assert usual_cutoff(1, 1) == usual_cutoff(12, 2) == 3
    assert np.mean(errors.max(axis=1) > usual_cutoff(6, 1)) == pytest.approx(0.0027, rel=0.2)


def test_a_sound_emulator_passes_and_an_overconfident_one_is_widened_or_set_aside():
    errors = np.random.default_rng(0).normal(size=40)
    sound, narrow_one, hopeless = (
        assess(check(errors, np.zeros(40), sd)) for sd in (1, 0.45, 0.05)
    )
    assert (sound.widening, sound.set_aside) == (1, False)
    assert narrow_one.widening in (1.5, 2) and not narrow_one.set_aside
    assert narrow_one.check.failed == ["comparison", "standardised_error"]
    assert hopeless.set_aside


def test_ruling_out_one_point_that_the_simulator_accepts_fails_classification():
    simulated, emulated = [0.0] * 30, [0.0] * 29 + [4.5]
    wrong = check(simulated, emulated, 1, OutputTarget(-1, 1))
    assert wrong.failed == ["classification"]
    assert assess(wrong).widening == 1.25


def test_errors_far_from_the_target_are_excused():
    simulated, emulated = [100, 200, 300, 400, 500], [110, 190, 320, 380, 530]
    assert not check(simulated, emulated, 1, OutputTarget(0, 0, sd=1)).failed
    assert check(simulated, emulated, 1).failed


def test_an_emulator_that_fails_validation_rules_nothing_out():
    x, other = (sobol(20, 2, np.random.default_rng(seed)) for seed in (0, 1))
    criteria, far = Criteria([OutputTarget(0.2, 0.3)]), np.array([[0.9, 0.5]])
    sound, unsound = (
        fit_wave(TrainingRuns.of(x, x[:, :1]), criteria, validation=TrainingRuns.of(other, truth))
        for truth in (other[:, :1], 1 - other[:, :1])
    )
    assert sound.implausibility(far) > 3
    assert unsound.verdicts[Subject("mean", 0, 0)].set_aside
    assert unsound.implausibility(far) == 0


def test_a_target_may_be_met_in_either_mode_but_only_where_that_mode_occurs():
    rng = np.random.default_rng(0)
    x = np.repeat(sobol(32, 2, rng), 100, axis=0)
    off = rng.random(len(x)) < expit(30 * (x[:, 0] - 0.6))
    runs = TrainingRuns.of(
        x, rng.poisson(np.where(off, 300 + 400 * x[:, 1], 3))[:, None].astype(float)
    )
    points = np.array([[0.6, 0.5], [0.6, 0.95], [0.05, 0.5]])
    large, small = (fit_wave(runs, Criteria([OutputTarget(size, size, sd=1)])) for size in (500, 3))
    assert (large.implausibility(points) < 3).tolist() == [True, False, False]
    assert (small.implausibility(points) < 3).all()


def test_a_large_region_is_sampled_uniformly():
    region = explore(2, lambda x: 10 * np.linalg.norm(x - 0.5, axis=1))
    assert region.volume == pytest.approx(np.pi * 0.09, rel=0.08)
    areas = np.sum((region.points - 0.5) ** 2, axis=1) / 0.09
    assert areas.max() <= 1
    assert kstest(areas, "uniform").statistic < 0.06


def test_a_millionth_of_the_space_in_two_pieces_is_found_and_measured():
    def two_balls(x):
        to_large, to_small = (np.linalg.norm(x - centre, axis=1) for centre in (0.3, 0.8))
        return np.minimum(to_large / 0.0055, to_small / 0.004)

    region = explore(3, two_balls, cutoff=1)
    assert region.volume == pytest.approx(4 / 3 * np.pi * (0.0055**3 + 0.004**3), rel=0.5)
    assert two_balls(region.points).max() <= 1
    assert len(np.unique(region.points, axis=0)) > 750
    assert np.mean(region.points[:, 0] > 0.5) == pytest.approx(0.28, abs=0.1)


def test_a_thin_curved_region_is_covered_all_round():
    region = explore(2, lambda x: np.abs(np.linalg.norm(x - 0.5, axis=1) - 0.3) / 2.6e-7, cutoff=1)
    assert region.volume == pytest.approx(1.2 * np.pi * 2.6e-7, rel=0.5)
    angles = np.arctan2(*(region.points - 0.5).T)
    assert np.histogram(angles, 6, (-np.pi, np.pi))[0].min() > 10


@pytest.mark.parametrize("height", [4.0, np.inf])
def test_a_flat_implausibility_above_the_cutoff_ends_in_an_empty_region(height):
    assert explore(2, lambda x: np.full(len(x), height)).empty


def test_thinning_spreads_points_from_each_other_and_from_earlier_runs():
    candidates = np.random.default_rng(0).random((1000, 2))
    chosen = thin(candidates, 15, existing=candidates[:1])
    assert pdist(np.vstack([chosen, candidates[:1]])).min() > 0.2
    assert len(thin(np.repeat(candidates[:3], 5, axis=0), 10, existing=candidates[:1])) == 2


def test_waves_close_in_on_a_region_that_one_wave_cannot_resolve():
    def simulate(x):
        return np.c_[np.sin(5 * x[:, 0]) + x[:, 1] ** 2, np.abs(x[:, 0] - x[:, 1] - 0.3) ** 1.5]

    rng, truth = np.random.default_rng(0), np.array([[0.2, 0.7]])
    criteria = Criteria([OutputTarget(value, value, sd=3e-4) for value in simulate(truth)[0]])
    x, region, waves, volumes = sobol(20, 2, rng), Region.cube(2, 2000, rng), [], []
    for _ in range(3):
        waves.append(fit_wave(TrainingRuns.of(x, simulate(x)), criteria, earlier=waves))
        region = narrow(region, last_implausibility(waves), cutoff=3, size=300, rng=rng)
        volumes.append(region.volume)
        x = np.vstack([x, thin(region.points, 20, existing=x)])
    assert waves_passed(waves, truth) == 3
    assert volumes[2] < 1e-5 < volumes[0] / 10


def test_an_empty_region_is_traced_to_the_targets_that_pull_apart():
    x = sobol(20, 2, np.random.default_rng(0))
    targets = [
        OutputTarget(0.2, 0.2, sd=0.02),
        OutputTarget(0.5, 0.5, sd=0.2),
        OutputTarget(1.6, 1.6, sd=0.04),
    ]
    wave = fit_wave(TrainingRuns.of(x, np.c_[x, 2 * x[:, 0]]), Criteria(targets))
    region = explore(2, wave.implausibility)
    assert region.empty and region.volume == 0
    assert region.nearest[0] == pytest.approx(0.5, abs=0.01)
    conflict = find_conflict([wave], x, np.random.default_rng(0))
    assert conflict.together and [miss.output for miss in conflict.misses] == [0, 2]
    assert conflict.point[0] == pytest.approx(0.5, abs=0.01)


@pytest.fixture(scope="module")
def planes():
    x = sobol(16, 2, np.random.default_rng(0))
    return fit_wave(TrainingRuns.of(x, np.c_[x, 2 * x[:, 0], x.sum(axis=1)]), Criteria([]))


@pytest.mark.parametrize(
    ("values", "nth", "named", "together"),
    [
        ((0.9, 0.5, 0.2, 1.4), 1, [0, 2], True),
        ((0.9, 0.5, 2.6, 1.4), 1, [2], False),
        ((-0.5, 0.5, 2.6, 1.4), 1, [0, 2], False),
        ((0.3, 0.3, 0.6, 1.0), 1, [1, 2, 3], True),
        ((0.9, 1.7, 0.2, 1.0), 2, [0, 1, 2], True),
    ],
)
def test_only_the_targets_at_fault_are_blamed(planes, values, nth, named, together):
    rng = np.random.default_rng(0)
    criteria = Criteria([OutputTarget(value, value, sd=0.01) for value in values], nth=nth)
    waves = [replace(planes, criteria=criteria)] * 2
    conflict = find_conflict(waves, sobol(200, 2, rng), rng)
    assert ([miss.output for miss in conflict.misses], conflict.together) == (named, together)


def test_a_target_is_not_blamed_alone_because_a_wave_has_cut_away_where_it_is_met(planes):
    rng, wide = np.random.default_rng(0), OutputTarget(-9, 9)
    high, low = OutputTarget(0.9, 0.95), OutputTarget(0.2, 0.3)
    waves = [replace(planes, criteria=Criteria([high, wide, each, wide])) for each in (wide, low)]
    conflict = find_conflict(waves, sobol(200, 2, rng), rng)
    assert conflict.together and [miss.output for miss in conflict.misses] == [0, 2]
