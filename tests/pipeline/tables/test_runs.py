import datetime as dt

import numpy as np
import pandas as pd
import pytest

from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.tables import TableFormat, limits, read_points, read_runs

LONG = "run,time,seed,beta,cases\nb,7,11,0.5,4\na,0,12,0.25,1\nb,0,11,0.5,2\na,7,12,0.25,3\n"


@pytest.fixture
def runs(tmp_path):
    def read(text, start=None, **form):
        (tmp_path / "runs.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        names = {"parameters": ["beta"], "outputs": ["cases"], "key": "simulator.runs"}
        return read_runs(tmp_path / "runs.csv", start=start, form=TableFormat(**form), **names)

    return read


def test_long_form_rows_in_any_order_become_trajectories(runs):
    found = runs(LONG)
    assert (found.x.tolist(), found.seeds.tolist()) == ([[0.5], [0.25]], [11, 12])
    assert (found.times.tolist(), found.values["cases"].tolist()) == ([0, 7], [[2, 4], [1, 3]])
    assert found.warnings == ()


def test_without_run_and_time_each_row_is_a_run_at_time_0(runs):
    found = runs("Beta;Cases\n0,5;1.234\n0,5;7\n")
    assert (found.x.tolist(), found.seeds, found.times.tolist()) == ([[0.5], [0.5]], None, [0])
    assert found.values["cases"].tolist() == [[1234], [7]]


def test_times_may_be_dates_and_columns_may_be_renamed(runs):
    text = "id,day,beta,cases\n1,2020-03-02,0.5,4\n1,2020-03-01,0.5,3\n"
    found = runs(text, start=dt.date(2020, 3, 1), rename={"id": "run", "day": "time"})
    assert (found.times.tolist(), found.values["cases"].tolist()) == ([0, 1], [[3, 4]])


@pytest.mark.parametrize("row", ["", "a,7,12,0.25,NA\n", "a,7,12,0.25,Inf\n"])
def test_a_run_that_lacks_a_value_has_nan_there(runs, row):
    found = runs(LONG.replace("a,7,12,0.25,3\n", row))
    np.testing.assert_array_equal(found.values["cases"], [[2, 4], [1, np.nan]])
    assert "1 of 2 runs" in found.warnings[0]


def test_floats_and_large_seeds_keep_every_digit(runs):
    generator = np.random.default_rng(1)
    frame = pd.DataFrame(generator.lognormal(0, 20, (200, 2)), columns=["beta", "cases"])
    frame["seed"] = generator.integers(2**62, 2**63, 200)
    for content in (frame.to_csv(), frame.to_parquet()):
        found = runs(content)
        assert found.seeds.tolist() == frame["seed"].tolist()
        assert found.x[:, 0].tolist() == frame["beta"].tolist()
        assert found.values["cases"][:, 0].tolist() == frame["cases"].tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG + "a,7,12,0.25,3\n", 'line 6: run "a" is also on line 5'),
        (LONG + "a,9,12,0.3,3\n", 'line 6: "beta" is 0.3, but 0.25'),
        (LONG + "a,9,13,0.25,3\n", 'line 6: "seed" is 13, but 12'),
        (LONG + "c,0,1.23457E+11,0.25,3\n", "line 6: the seed"),
        (LONG + "c,0,1,,3\n", 'line 6: "beta" is blank'),
        (LONG + "c,,1,1,3\n", "line 6: the row has no time"),
        (LONG + ",0,1,1,3\n", "line 6: the row does not say which run"),
        (LONG.replace("run", "id"), r'no "run" column.*simulator\.format\.rename'),
        (LONG.replace("time", "day"), 'no "time" column'),
        (LONG.replace("beta", "betas"), '"beta" is not in runs.csv. Did you mean "betas"'),
        ("beta,cases\n1,\n", '"cases" holds no numbers'),
        ("beta;cases\n1.234;5\n", r"simulator\.format\.decimal"),
    ],
)
def test_runs_that_do_not_add_up_are_refused(runs, text, message):
    with pytest.raises(InputError, match=message):
        runs(text)


def test_runs_at_unshared_times_are_refused_before_they_fill_the_memory(runs):
    count = int(limits.RUN_VALUES**0.5) + 1
    with pytest.raises(InputError, match="more than the limit"):
        runs("run,time,beta,cases\n" + "".join(f"{n},{n},1,1\n" for n in range(count)))


def test_the_hmer_tables_are_runs_at_time_0(real_data):
    file = real_data("hmer_birth_death_training.csv")
    found = read_runs(file, parameters=["lambda", "mu"], outputs=["Y"], start=None, key="runs")
    expected = np.loadtxt(file, delimiter=",", skiprows=1)
    assert np.array_equal(np.column_stack([found.x, found.values["Y"]]), expected)


@pytest.mark.parametrize(
    "text",
    [
        "b,note,a\n2,x,0.1\n4,y,0.3\n",
        "My design\n\nA;B\n0,1;2\n0,3;4\n\nMade by hand\n",
        "# a b\n1.0e-01 2.0e+00\n3.0e-01 4.0e+00\n",
        '"","a","b"\n"1",0.1,2\n"2",0.3,4\n',
    ],
)
def test_points_come_in_the_order_of_the_names(tmp_path, text):
    (tmp_path / "x.csv").write_text(text)
    points = read_points(tmp_path / "x.csv", ["a", "b"], key="design.table")
    assert points.tolist() == [[0.1, 2], [0.3, 4]]


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        ("a,b\n1,2\nabc,4\n", "ab", 'line 3: "abc"'),
        ("a,b\n1,\n3,4\n", "ab", 'line 2: "b" is blank'),
        ("a,b\n1,2\n", "aA", "both name the column"),
    ],
)
def test_points_with_a_hole_are_refused(tmp_path, text, names, message):
    (tmp_path / "x.csv").write_text(text)
    with pytest.raises(InputError, match=f"design.table: x.csv.*{message}"):
        read_points(tmp_path / "x.csv", list(names), key="design.table")
