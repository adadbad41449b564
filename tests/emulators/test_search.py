import threading
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.stats import norm

from trajecta.emulators.crn import NEW_SEED, AdditiveCRNGP, Runs
from trajecta.emulators.crn.additive import AdditivePrior
from trajecta.emulators.gp import Kernel
from trajecta.emulators.search import ObservedSeries, Search, Strategy
from trajecta.emulators.search.candidates import CandidateGenerator
from trajecta.emulators.search.components import Components
from trajecta.emulators.search.distinct import DRAW_SCALE, DistinctSeedSampler
from trajecta.emulators.search.follow_ups import FollowUps
from trajecta.emulators.search.history import FEWEST_RUNS, WINDOW, RunHistory
from trajecta.emulators.search.refits import LONGEST_GAP, checkpoint
from trajecta.emulators.search.surrogates import AdditiveSurrogate
from trajecta.emulators.search.thompson import best_addition
from trajecta.emulators.search.viability import Chances
from trajecta.pipeline import Campaign
from trajecta.pipeline.examples import write_example
from trajecta.pipeline.methods.search.findings import FORGETFUL, STEP

TIMES = np.linspace(0, 1, 4)


def curve(x, seed, times=TIMES):
    """A level that the seed shifts, and a slope. About 1 new seed in 10 matches at the best x."""
    shift = np.random.default_rng(seed).normal(0, 0.4)
    return 4 * (x[0] - 0.5) + shift + (x[1] - 0.4) * (2 * times - 1)


def searching(strategy=None, *, inputs=2, times=TIMES, **options):
    return Search([ObservedSeries(times, 0 * times, 0.05)], inputs, strategy, **options)


def finish(search, runs, simulate=curve):
    fresh = 1000 + len(search.history) + np.arange(len(runs))
    runs = Runs(runs.x, np.where(runs.seeds == NEW_SEED, fresh, runs.seeds))
    search.tell(runs, [np.array([simulate(*job) for job in zip(runs.x, runs.seeds, strict=True)])])


def spend(search, budget, simulate=curve):
    rng = np.random.default_rng(0)
    finish(search, search.ask(16, rng), simulate)
    while len(search.history) < budget:
        finish(search, search.ask(4, rng), simulate)
    return search.history


def test_following_up_seeds_matches_far_more_of_them_than_luck_at_the_best_x():
    history = spend(searching(), 80)
    assert len(history.matched_seeds()) >= 24
    for run in np.flatnonzero(history.misfit <= 1):
        assert history.runs.seeds[run] not in history.runs.seeds[run + 1 :]


def sampler_of_one_number(runs, y, *, usual_yield):
    """A match is |y| ≤ 1. Seeds differ far more than that, and the slope in x is in doubt."""
    history = RunHistory([ObservedSeries(np.zeros(1), np.zeros(1), 1.0)], 1)
    history.add(runs, [y[:, None]])
    one = np.ones(1)
    kernels = Kernel("matern52", 0.5 * one), Kernel("matern12", 8 * one)
    prior = AdditivePrior(*kernels, 0 * one, one / 2, 100 * one, 9 * one, 9 * one, one / 50, one)
    gp = AdditiveCRNGP.condition(prior, runs, y[:, None])
    components = Components([np.eye(1)], np.eye(1), 0 * one, np.eye(1), one)
    generator = CandidateGenerator(history.window(), np.asarray, np.random.default_rng(1))
    surrogate = AdditiveSurrogate(components, gp)
    return DistinctSeedSampler(surrogate, Chances(None), generator, usual_yield)


def test_a_job_is_chosen_as_often_as_it_is_best_under_the_posterior():
    runs = Runs(np.array([[0.3], [0.5], [0.7]]), np.arange(3))
    sampler = sampler_of_one_number(runs, np.array([-2.0, 1.8, 2.5]), usual_yield=0.45)
    gp, probes = sampler.surrogate.gp, np.array([[0.1], [0.4]])
    old = Runs(np.array([[0.45], [0.6], [0.25], [0.35]]), np.array([0, 0, 1, 2]))
    offered = FollowUps(old, np.ones(4), np.ones(3))
    jobs = np.array([sampler.sample(1, probes, offered)[0].x.item() for _ in range(800)])
    shares = (jobs[:, None] == np.r_[probes, old.x].T).mean(axis=0)

    # With one number, a chance of a match is exact. The draws are tested against dense formulas.
    candidates, rng = Runs.on_new_seed(probes) + old, np.random.default_rng(2)
    draws, variance = gp.draw_expected(candidates, 20_000, rng, scale=DRAW_SCALE)
    outcome = norm(draws[..., 0], np.sqrt(variance[:, 0]))
    rewards = outcome.cdf(1) - outcome.cdf(-1)
    rewards[:, :2] *= 0.45 / rewards[:, :2].max(axis=1, keepdims=True)
    expected = np.bincount(rewards.argmax(axis=1), minlength=6) / 20_000
    assert expected.max() < 0.5
    np.testing.assert_allclose(shares, expected, atol=0.05)


def test_each_job_of_a_batch_has_its_own_draw_and_no_seed_is_taken_twice():
    runs = Runs(np.array([[0.3], [0.5], [0.7]]), np.arange(3))
    sampler = sampler_of_one_number(runs, np.array([-2.0, 1.8, 2.5]), usual_yield=0.0)
    old = Runs(np.array([[0.45], [0.5], [0.3], [0.35]]), np.array([0, 0, 1, 1]))
    jobs, luck = sampler.sample(40, np.array([[0.1]]), FollowUps(old, np.ones(4), np.ones(2)))
    assert sorted(jobs.seeds) == [NEW_SEED] * 38 + [0, 1]
    assert len(set(luck)) > 30


def test_the_closest_goal_gives_more_matches_from_fewer_seeds():
    history = spend(searching(Strategy(goal="closest")), 80)
    assert np.count_nonzero(history.misfit <= 1) >= 45
    assert len(history.matched_seeds()) < 20
    assert history.misfit.min() < 0.1


@pytest.mark.parametrize(
    "strategy",
    [
        Strategy(goal="closest", emulator="crngp", candidates="uniform"),
        Strategy(emulator="crngp"),
        Strategy(goal="closest", emulator="local"),
        Strategy(goal="closest", emulator="local", axis=0),
        Strategy(emulator="hetgp"),
    ],
)
def test_every_emulator_closes_in(strategy):
    history = spend(searching(strategy), 48)
    assert np.median(history.misfit[32:]) < 0.6 * np.median(history.misfit[:16])
    repeats = len(np.unique(history.runs.seeds)) < 48
    assert repeats == (strategy.emulator != "hetgp")


def test_the_papers_example_reuses_the_seeds_of_its_design(tmp_path, client):
    small = {
        "design.points": 4,
        "design.replicates": 3,
        "method.runs": 18,
        "method.reproducible": True,
    }
    campaign = Campaign.from_file(write_example("chicago-paper", tmp_path)[0], small)
    seeds = campaign.run(client, quiet=True)["runs"]["seed"].values
    assert len(seeds) == 18
    assert len(set(seeds[:12])) == 3
    assert np.isin(seeds[12:], seeds[:12]).any()


def test_seeds_that_carry_no_information_are_found_out_and_runs_go_to_the_best_x():
    search = searching()
    history = spend(search, 100, lambda x, seed: curve(x, seed + zlib.crc32(x.tobytes())))
    assert search.surrogate().memory(STEP) < FORGETFUL
    assert np.abs(np.median(history.runs.x[60:], axis=0) - [0.5, 0.4]).max() < 0.1


def test_ten_parameters_of_which_some_are_whole_numbers():
    def snap(x):
        return np.where(np.arange(10) % 3 == 2, (np.floor(5 * x).clip(0, 4) + 0.5) / 5, x)

    def simulate(x, seed):
        return curve([x[::2].mean(), x[1::2].mean()], seed)

    history = spend(searching(inputs=10, snap=snap), 80, simulate)
    np.testing.assert_array_equal(history.runs.x, snap(history.runs.x))
    assert len(history.matched_seeds()) >= 16


def test_runs_that_die_out_do_not_wreck_the_fit():
    def simulate(x, seed):
        return curve(x, seed) if seed % 3 else -5 - 3 * TIMES

    history = spend(searching(), 80, simulate)
    assert len(history.matched_seeds()) >= 16
    dead = history.runs.seeds[history.runs.seeds % 3 == 0]
    assert len(dead) <= len(set(dead)) + 2


@pytest.mark.parametrize("goal", ["distinct", "closest"])
def test_a_region_where_runs_fail_is_avoided(goal):
    def simulate(x, seed):
        # Matches lie all along x[2], and most of that ridge fails.
        return curve(x, seed) if x[2] < 0.4 else np.nan * TIMES

    history = spend(searching(Strategy(goal=goal), inputs=3), 80, simulate)
    assert np.isinf(history.misfit[40:]).mean() <= 0.15
    assert np.count_nonzero(history.misfit <= 1) >= 12


@pytest.mark.parametrize("goal", ["distinct", "closest"])
def test_no_job_is_proposed_twice_even_when_few_exist(goal):
    search = searching(Strategy(goal=goal), snap=lambda x: (np.floor(3 * x).clip(0, 2) + 0.5) / 3)
    history, rng = spend(search, 24), np.random.default_rng(1)
    pending = history.runs[:0]
    for count in (1, 1, 5, 40):
        pending += search.ask(count, rng, pending=pending)
    assert len(pending) == 47
    every = history.runs + pending[pending.seeds != NEW_SEED]
    assert len(np.unique(np.c_[every.x, every.seeds], axis=0)) == len(every)


def test_a_seed_is_not_followed_up_while_its_last_run_is_pending():
    search = searching()
    spend(search, 16)
    rng = np.random.default_rng(1)
    first = search.ask(2, rng)
    assert NEW_SEED not in first.seeds
    assert not np.isin(search.ask(8, rng, pending=first).seeds, first.seeds).any()


def test_proposals_go_on_while_a_refit_is_held_up():
    release = threading.Event()
    with ThreadPoolExecutor(1) as background:
        background.submit(release.wait, 60)
        history = spend(searching(background=background), 28)
        assert len(history.matched_seeds()) > 0
        assert background._work_queue.qsize() == 1
        release.set()


def test_a_search_rebuilt_from_its_runs_proposes_the_same():
    search, rebuilt = searching(), searching()
    finish(rebuilt, spend(search, 40).runs)
    mine, theirs = (each.ask(6, np.random.default_rng(1)) for each in (search, rebuilt))
    np.testing.assert_array_equal(np.c_[mine.x, mine.seeds], np.c_[theirs.x, theirs.seeds])


def test_identical_runs_and_wild_ones_leave_the_search_working():
    def simulate(x, seed):
        return np.full(4, 1e200 if seed % 5 == 0 else 3.0)

    for strategy in (Strategy(), Strategy(emulator="local"), Strategy(emulator="hetgp")):
        history = spend(searching(strategy), 24, simulate)
        assert len(np.unique(np.c_[history.runs.x, history.runs.seeds], axis=0)) == 24


def test_the_emulator_sees_a_bounded_window_with_the_best_and_the_latest_runs():
    rng = np.random.default_rng(2)
    history = RunHistory([ObservedSeries(TIMES, 0 * TIMES, 0.05)], 2)
    runs = Runs(rng.random((5000, 2)), rng.integers(2000, size=5000))
    history.add(runs, [rng.normal(size=(5000, 4))])
    window = history.window()
    assert len(window.runs) == WINDOW
    assert runs[runs.seeds == runs.seeds[history.misfit.argmin()]].among(window.runs).all()
    assert runs[-100:].among(window.runs).all()


def test_a_history_told_in_pieces_knows_what_one_told_at_once_does():
    rng = np.random.default_rng(4)
    runs, y = Runs(rng.random((900, 2)), rng.integers(300, size=900)), rng.normal(0, 0.1, (900, 4))
    y[rng.random(900) < 0.2] = np.nan
    pieces, first = (RunHistory([ObservedSeries(TIMES, 0 * TIMES, 0.05)], 2) for _ in range(2))
    first.add(runs[:600], [y[:600]])
    for part in np.array_split(np.arange(900), 50):
        pieces.add(runs[part], [y[part]])
    np.testing.assert_array_equal(pieces.window(600).runs.x, first.window().runs.x)
    assert pieces.misfit.min() == pieces.window().misfit.min()
    seeds, matched = np.arange(300), np.unique(runs.seeds[pieces.misfit <= 1])
    np.testing.assert_array_equal(pieces.matched_seeds(), matched)
    np.testing.assert_array_equal(seeds[pieces.have_matched(seeds)], matched)
    failures = np.bincount(runs.seeds[np.isnan(y[:, 0])], minlength=300)
    np.testing.assert_array_equal(pieces.have_failed_twice(seeds), failures > 1)
    assert pieces.recent_yield(300) == (len(matched) - first.distinct_matches) / 300


def fill(search, pending, *, free=1000, budget=100_000):
    rng = np.random.default_rng(len(search.history))
    room = budget - len(search.history.done()) - len(pending)
    return search.fill(free - len(pending), rng, pending=pending, room=room, budget=budget)


def test_a_thousand_workers_start_with_few_blind_runs_and_are_full_in_four_run_lengths():
    search, widths = searching(), []
    for _ in range(4):
        runs = fill(search, Runs.none(2))
        assert not len(fill(search, runs))
        widths.append(len(runs))
        finish(search, runs)
    assert widths == [40, 80, 240, 720]
    assert len(fill(search, Runs.none(2))) == 1000
    assert search.history.distinct_matches > 300


@pytest.mark.parametrize(
    ("inputs", "budget", "blind"), [(1, 200, 40), (10, 5000, 100), (10, 60, 20), (2, 3, 3)]
)
def test_the_blind_stage_is_sized_by_the_parameters_and_the_budget(inputs, budget, blind):
    assert len(fill(searching(inputs=inputs), Runs.none(inputs), budget=budget)) == blind


def test_failures_and_a_straggler_do_not_stall_the_blind_stage():
    search = searching()
    pending = fill(search, Runs.none(2), budget=30)
    straggler = pending[:1]
    for _ in range(3):
        finish(search, pending[1:], lambda x, seed: np.nan * TIMES)
        pending = straggler + fill(search, straggler, budget=30)
        assert len(pending) == 10
    finish(search, pending[1 : 1 + FEWEST_RUNS])
    assert search.ready
    assert len(fill(search, straggler, budget=30)) == 9


@pytest.fixture
def flooded():
    """A search that has just been told of 600 probes at once."""
    search = searching()
    spend(search, 60)
    x = np.random.default_rng(5).normal([0.5, 0.4], 0.02, (600, 2))
    finish(search, Runs.on_new_seed(x))
    return search


def test_seeds_beyond_the_window_are_followed_up_as_well_as_those_in_it(flooded):
    runs = flooded.ask(600, np.random.default_rng(6))
    runs = runs[runs.seeds != NEW_SEED]
    beyond = ~np.isin(runs.seeds, flooded.window().runs.seeds)
    assert len(set(runs.seeds)) == len(runs)
    assert not flooded.history.have_matched(runs.seeds).any()
    assert beyond.sum() > 300
    finish(flooded, runs)
    assert flooded.history.have_matched(runs.seeds[beyond]).mean() > 0.8


def test_a_late_follow_up_is_seen_with_its_probe(flooded):
    runs = flooded.history.runs[100:120]
    finish(flooded, Runs(runs.x + 0.01, runs.seeds))
    assert runs.among(flooded.window().runs).all()


def test_the_last_runs_go_back_to_seeds_that_were_passed_over(flooded):
    pending = flooded.history.runs[-WINDOW:]
    early, last = (
        flooded.ask(20, np.random.default_rng(7), pending=pending, last=last)
        for last in (False, True)
    )
    assert np.count_nonzero(early.seeds == NEW_SEED) > 10
    assert NEW_SEED not in last.seeds


def test_many_probes_are_spread_over_many_good_points(flooded):
    probes = flooded.ask(320, np.random.default_rng(8), pending=flooded.history.runs)
    assert (probes.seeds == NEW_SEED).all()
    assert np.unique(probes.x, axis=0, return_counts=True)[1].max() <= 4
    assert np.abs(probes.x - [0.5, 0.4]).mean() < 0.03


def test_workers_that_come_free_one_by_one_share_a_batch(flooded, monkeypatch):
    ask, batches = flooded.ask, []

    def counted(count, *arguments, **options):
        batches.append(count)
        return ask(count, *arguments, **options)

    monkeypatch.setattr(flooded, "ask", counted)
    pending = fill(flooded, Runs.none(2), free=100)
    for more in range(1, 100, 3):
        pending += fill(flooded, pending, free=100 + more)
    assert batches == [100, 64, 64]
    assert len(pending) == 197
    seeds = pending.seeds[pending.seeds != NEW_SEED]
    assert len(set(seeds)) == len(seeds) > 100


def test_a_wide_search_rebuilt_from_its_runs_proposes_the_same(flooded):
    rebuilt = searching()
    finish(rebuilt, flooded.history.runs)
    mine, theirs = (each.ask(300, np.random.default_rng(9)) for each in (flooded, rebuilt))
    np.testing.assert_array_equal(np.c_[mine.x, mine.seeds], np.c_[theirs.x, theirs.seeds])


def test_refits_thin_out_but_never_stop():
    fits = np.unique([checkpoint(runs) for runs in range(FEWEST_RUNS, 6000)])
    assert np.count_nonzero(fits > WINDOW) < 10
    assert np.diff(fits).max() == LONGEST_GAP


def test_a_sampled_misfit_is_that_of_the_sampled_scores():
    rng = np.random.default_rng(10)
    history = RunHistory(
        [ObservedSeries(TIMES, 0 * TIMES, 0.05), ObservedSeries(TIMES, 0 * TIMES, 0.1)], 2
    )
    history.add(Runs(rng.random((40, 2)), np.arange(40)), list(rng.normal(size=(2, 40, 4))))
    components = Components.of(history.window())
    mean, sd, normals = rng.normal(size=(3, 7, len(components.sizes)))
    expected = components.misfits(mean[:, None] + np.abs(sd[:, None]) * normals).max(axis=2)
    np.testing.assert_allclose(components.sampled_misfit(mean, sd**2, normals), expected)
    stacked = components.sampled_misfit(np.stack([0 * mean, mean]), sd**2, normals)
    np.testing.assert_allclose(stacked[1], expected)


def test_a_few_components_give_the_distance_of_a_long_noisy_series():
    rng = np.random.default_rng(3)
    times = np.delete(np.linspace(0, 1, 365), np.s_[100:140])
    runs = Runs(rng.random((60, 2)), np.arange(60))
    y = np.array([curve(*job, times) for job in zip(runs.x, runs.seeds, strict=True)])
    history = RunHistory(
        [ObservedSeries(times, 0 * times, 0.05), ObservedSeries(TIMES, 0 * TIMES, 0.2)], 2
    )
    history.add(runs, [rng.normal(y, 0.04), y[:, :4]])
    window = history.window()
    components = Components.of(window)
    scores, _ = components.scores(window)
    assert scores.shape[1] <= 10
    np.testing.assert_allclose(components.misfits(scores), window.misfits, atol=0.1)


def test_with_several_targets_the_choice_adds_most_hypervolume():
    seen = np.array([[0.2, 0.8], [0.5, 0.5]])
    # They add nothing, 0.05², 0.4 x 0.4, and only volume outside the tolerances.
    options = np.array([[0.55, 0.55], [0.48, 0.48], [0.6, 0.1], [0.0, 1.5]])
    assert best_addition(options, seen) == 2
    assert best_addition(options[[3, 0]], seen) == 1
