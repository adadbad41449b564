import threading
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from trajecta.emulators.crn import NEW_SEED, Runs
from trajecta.emulators.search import Search, Strategy, Target
from trajecta.emulators.search.components import Components
from trajecta.emulators.search.history import WINDOW, History
from trajecta.emulators.search.thompson import best_addition
from trajecta.pipeline.methods.search.findings import FORGETFUL, STEP

TIMES = np.linspace(0, 1, 4)


def curve(x, seed, times=TIMES):
    """A level that the seed shifts, and a slope. About 1 new seed in 10 matches at the best x."""
    shift = np.random.default_rng(seed).normal(0, 0.4)
    return 4 * (x[0] - 0.5) + shift + (x[1] - 0.4) * (2 * times - 1)


def searching(strategy=None, *, inputs=2, times=TIMES, **options):
    return Search([Target(times, 0 * times, 0.05)], inputs, strategy, **options)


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
    history = History([Target(TIMES, 0 * TIMES, 0.05)], 2)
    runs = Runs(rng.random((5000, 2)), rng.integers(2000, size=5000))
    history.add(runs, [rng.normal(size=(5000, 4))])
    window = history.window()
    assert len(window.runs) == WINDOW
    assert runs[runs.seeds == runs.seeds[history.misfit.argmin()]].among(window.runs).all()
    assert runs[-100:].among(window.runs).all()


def test_a_few_components_give_the_distance_of_a_long_noisy_series():
    rng = np.random.default_rng(3)
    times = np.delete(np.linspace(0, 1, 365), np.s_[100:140])
    runs = Runs(rng.random((60, 2)), np.arange(60))
    y = np.array([curve(*job, times) for job in zip(runs.x, runs.seeds, strict=True)])
    history = History([Target(times, 0 * times, 0.05), Target(TIMES, 0 * TIMES, 0.2)], 2)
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
