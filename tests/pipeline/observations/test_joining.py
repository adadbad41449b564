"""Data made from a run by plain sums must join back to that run exactly."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.observations import ObservationSettings, align, read_observations

DAYS = np.arange(71)
DAILY = np.append(0, np.random.default_rng(1).integers(20, 90, 70)).astype(float)
TOTAL = DAILY.cumsum()


def recorded(kind, step, daily=DAILY):
    """The run at every ``step`` days, as an output or a series of this kind."""
    total = daily.cumsum()[::step]
    return total if kind == "cumulative" else np.diff(total, prepend=0)


def join(times, values, output_kind, run_times=DAYS, **keys):
    settings = ObservationSettings(times=times, values=values, **{"kind": "new", **keys})
    observed = read_observations("cases", settings, directory=None, start=None)
    clock = Clock(np.asarray(run_times, dtype=float))
    return align(observed, settings, output_kind=output_kind, clock=clock)


@pytest.mark.parametrize("run_step", [1, 7])
@pytest.mark.parametrize("data_step", [1, 7, 14])
@pytest.mark.parametrize("output_kind", ["new", "cumulative"])
@pytest.mark.parametrize("kind", ["new", "cumulative"])
def test_periods_are_summed_to_the_coarser_of_the_two(kind, output_kind, data_step, run_step):
    times, values = DAYS[::data_step][1:], recorded(kind, data_step)[1:]
    series = join(times, values, output_kind, DAYS[::run_step], kind=kind)
    step = max(data_step, run_step)
    assert series.kind == output_kind
    assert series.times.tolist() == DAYS[::step][1:].tolist()
    assert series.values.tolist() == recorded(output_kind, step)[1:].tolist()
    assert series.simulated(recorded(output_kind, run_step)[None]).tolist() == [[*series.values]]


def test_a_part_of_a_week_is_not_compared_with_a_whole_one():
    values = np.where(DAYS == 17, np.nan, DAILY)
    series = join(DAYS[4:31], values[4:31], "new", DAYS[::7])
    assert series.times.tolist() == [14, 28]
    assert series.values.tolist() == [DAILY[8:15].sum(), DAILY[22:29].sum()]
    assert "only part" in series.warnings[0]


def test_a_gap_neither_lowers_later_totals_nor_counts_against_a_run():
    series = join(DAYS, np.where(DAYS == 10, np.nan, DAILY), "cumulative")
    assert 10 not in series.times
    assert series.values[-1] == TOTAL[-1] - DAILY[10] + (DAILY[9] + DAILY[11]) / 2
    assert "gap" in series.warnings[0]
    differs_in_the_gap = np.where(DAYS == 10, 5000, DAILY).cumsum()
    simulated = series.simulated(np.stack([TOTAL, differs_in_the_gap]))
    np.testing.assert_allclose(simulated, [series.values] * 2)


@pytest.mark.parametrize(("run_step", "begin"), [(1, 29), (7, 35)])
def test_counts_that_begin_mid_epidemic_are_compared_from_then_on(run_step, begin):
    series = join(DAYS[30:], DAILY[30:], "cumulative", DAYS[::run_step])
    assert series.values[-1] == TOTAL[-1] - TOTAL[begin]
    assert series.simulated(TOTAL[None, ::run_step]).tolist() == [[*series.values]]
    assert f"added up from time {begin}" in series.warnings[0]


def test_counts_that_begin_low_are_the_whole_epidemic_unless_before_says_otherwise():
    values = np.arange(1.0, 42) ** 2
    assert join(DAYS[30:], values, "cumulative").simulated(TOTAL[None])[0, -1] == TOTAL[-1]
    unknown = join(DAYS[30:], values, "cumulative", before="unknown")
    assert unknown.simulated(TOTAL[None])[0, -1] == TOTAL[-1] - TOTAL[29]
    zero = join(DAYS[30:], DAILY[30:], "cumulative", before="zero")
    assert zero.simulated(TOTAL[None])[0, -1] == TOTAL[-1]
    assert unknown.warnings == zero.warnings == ()


def test_the_first_total_of_a_late_series_is_not_one_periods_count():
    series = join(DAYS[30:], TOTAL[30:], "new", kind="cumulative")
    assert series.values.tolist() == DAILY[31:].tolist()


def test_a_correction_lowers_a_total_but_is_not_compared_as_a_count():
    assert join([1, 2, 3], [5, -2, 6], "cumulative").values.tolist() == [5, 3, 9]
    series = join([1, 2, 3], [5, -2, 6], "new")
    assert series.times.tolist() == [1, 3]
    assert "negative" in series.warnings[0]


def test_at_picks_times_after_converting():
    assert join(DAYS, DAILY, "cumulative", DAYS[:41], at=[20, 40]).values.tolist() == [
        TOTAL[20],
        TOTAL[40],
    ]
    assert join(DAYS, DAILY, "new", at=[20, 40, 99], until=30).values.tolist() == [DAILY[20]]
    assert join(DAYS, DAILY, "cumulative", [20, 40], at=40).values.tolist() == [TOTAL[40]]


@pytest.mark.parametrize(
    ("times", "run_times", "keys", "message"),
    [
        (DAYS, DAYS[:41], {}, "outside the simulated times.*until = 40"),
        (DAYS - 5, DAYS, {}, "outside the simulated times.*since = 0"),
        (DAYS, DAYS, {"at": [80]}, r"cases\.at: time 80 would be outside"),
        (DAYS[::7], DAYS, {"at": [7, 10]}, r"cases\.at: the data has no value .* time 10"),
        (DAYS[3::7], DAYS[::7], {}, "interpolate = true"),
        (DAYS, DAYS, {"kind": "level"}, r"cases\.kind"),
    ],
)
def test_data_that_does_not_meet_the_runs_is_refused_with_the_fix(times, run_times, keys, message):
    with pytest.raises(InputError, match=message):
        join(times, np.ones(len(times)), "new", run_times, **keys)


def test_levels_are_joined_by_time_and_interpolated_on_request():
    series = join([14, 7], [2, 1], "level", DAYS[::7], kind="level")
    assert series.simulated(DAYS[None, ::7]).tolist() == [[7, 14]]
    between = join([3, 10], [1, 2], "level", DAYS[::7], kind="level", interpolate=True)
    np.testing.assert_allclose(between.simulated(DAYS[None, ::7]), [[3, 10]])


def test_times_in_tenths_meet_despite_rounding():
    series = join([0.1, 0.2, 0.3], [1, 2, 3], "new", np.arange(5) * 0.1)
    assert series.simulated(np.arange(5.0)[None]).tolist() == [[1, 2, 3]]


def test_a_series_without_a_kind_takes_the_outputs_unless_it_cannot_be_that():
    assert join(DAYS, TOTAL, "cumulative", kind=None).values.tolist() == TOTAL.tolist()
    assert join(DAYS, DAILY, "level", kind=None).values.tolist() == DAILY.tolist()
    counts = join(DAYS, DAILY, "cumulative", kind=None)
    assert counts.values.tolist() == TOTAL.tolist()
    assert "kind is not given" in counts.warnings[0]


@pytest.mark.parametrize("output_kind", ["new", "cumulative"])
@pytest.mark.parametrize(
    ("delay", "shares"),
    [(0, [1]), (3, [0, 0, 0, 1]), (1.25, [0, 0.75, 0.25]), ([0.2, 0.5, 0.3], [0.2, 0.5, 0.3])],
)
def test_a_fraction_and_a_delay_are_a_convolution(output_kind, delay, shares):
    reported = recorded(output_kind, 7, 0.4 * np.convolve(DAILY, shares)[:71])[1:]
    series = join(DAYS[7::7], np.ones(10), output_kind, fraction=0.4, delay=delay)
    np.testing.assert_allclose(series.simulated(recorded(output_kind, 1)[None]), [reported])


def test_each_run_has_its_own_calibrated_fraction_and_delay():
    series = join(DAYS, DAILY, "new", fraction="rho", delay="lag")
    params = {"rho": np.repeat([1.0, 0.5], 1000), "lag": np.repeat([0.0, 2.0], 1000)}
    expected = np.repeat([DAILY, 0.5 * np.append([0, 0], DAILY[:-2])], 1000, axis=0)
    assert series.parameters == ("rho", "lag")
    np.testing.assert_allclose(series.simulated(np.tile(DAILY, (2000, 1)), params), expected)


def test_period_counts_undo_the_running_total_and_skip_its_gaps():
    values = np.where(DAYS == 30, np.nan, DAILY)
    counts = join(DAYS, values, "cumulative", at=[20, 40, 60]).period_counts()
    assert (counts.kind, counts.times.tolist()) == ("new", [20, 60])
    assert counts.values.tolist() == [DAILY[:21].sum(), DAILY[41:61].sum()]
    assert counts.simulated(TOTAL[None]).tolist() == [[*counts.values]]


def test_a_worker_unpickles_a_series_with_numpy_alone():
    code = (
        "import pickle, sys; pickle.load(sys.stdin.buffer); "
        "print(sorted({'pandas', 'pyarrow', 'pydantic'} & set(sys.modules)))"
    )
    data = pickle.dumps(join(DAYS, DAILY, "new"))
    assert subprocess.check_output([sys.executable, "-c", code], input=data).strip() == b"[]"
