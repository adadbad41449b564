"""Numbers, markers, and choosing and adding rows."""

import datetime as dt

import pytest
from pydantic import ValidationError

from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.observations import ObservationSettings


def series(*cells, delimiter=","):
    rows = (f'{time}{delimiter}"{cell}"\n' for time, cell in enumerate(cells, 1))
    return f"day{delimiter}cases\n" + "".join(rows)


@pytest.mark.parametrize(
    ("delimiter", "cells", "values"),
    [
        (",", ("1,234", "5"), [1234, 5]),
        (",", ("1,234.5", "1,23,456"), [1234.5, 123456]),
        (",", ("1,5", "1,234"), [1.5, 1.234]),
        (",", ("1.234", "0.5"), [1.234, 0.5]),
        (";", ("1.234,5", "2.000"), [1234.5, 2000]),
        (";", ("1.234.567", "1.234"), [1234567, 1234]),
        (";", ("5", "2.340"), [5, 2340]),
        (";", ("987", "1.234"), [987, 1234]),
        (";", ("1 234", "2\u202f345,5", "3'456"), [1234, 2345.5, 3456]),
        (",", ("１２．５", "٣"), [12.5, 3]),
        (",", ("+5", "\u22123", "1e3", "007", "12*", "'4"), [5, -3, 1000, 7, 12, 4]),
    ],
)
def test_numbers_are_read_as_they_are_meant(read, delimiter, cells, values):
    assert read(series(*cells, delimiter=delimiter)).values.tolist() == values


@pytest.mark.parametrize(
    ("delimiter", "cells"),
    [(";", ("1.234", "2.345")), ("\t", ("1.234", "2.345")), (",", ("1.234", "987"))],
)
def test_a_mark_that_could_be_either_needs_decimal(read, delimiter, cells):
    text = series(*cells, delimiter=delimiter)
    with pytest.raises(InputError, match=r"line 2: .* could be 1\.234 or 1234.*cases\.decimal"):
        read(text)
    assert read(text, decimal=".").values[0] == 1.234
    assert read(text, decimal=",").values[0] == 1234


def test_another_column_settles_the_decimal_mark(read):
    assert read("day;cases;rate\n1;1.234;0,5\n").values.tolist() == [1234]


@pytest.mark.parametrize("cell", ["12a", "1,5", "inf", "1e999", "5%", "12¹", "(5)", ">100", "=1+1"])
def test_a_cell_that_is_no_number_is_refused_with_its_line(read, cell):
    with pytest.raises(InputError, match=r"data\.csv, line 3: .*observations\.cases\."):
        read(series("0.5", cell, "2.5"))


def test_percentages_are_read_as_asked(read):
    assert read(series("5%"), percent="fraction").values == [0.05]
    assert read(series("5 %"), percent="number").values == [5]


def test_missing_markers_are_left_out_with_one_warning(read):
    text = series(1, "", "NA", "X", ".", "-", "#N/A", "-999", "tbc", 0)
    observed = read(text, missing=[-999, "tbc"])
    assert (observed.times.tolist(), observed.values.tolist()) == ([1, 10], [1, 0])
    assert observed.missing.tolist() == list(range(2, 10))
    assert len(observed.warnings) == 1


def test_suppressed_counts_are_missing_unless_a_key_gives_them_a_value(read):
    text = series(9, "<5", "1-4", "≤ 10")
    left_out = read(text)
    assert left_out.values.tolist() == [9]
    assert ["suppressed" in warning for warning in left_out.warnings] == [True]
    assert read(text, suppressed="midpoint").values.tolist() == [9, 2, 2.5, 5]
    assert read(text, suppressed=3).values.tolist() == [9, 3, 3, 3]
    with pytest.raises(InputError, match="no midpoint"):
        read(series(9, "*"), suppressed="midpoint")


@pytest.mark.parametrize(
    ("text", "kind", "values", "warning"),
    [
        ("day,n\n1,5\n,70\n2,6\n", "new", [5, 6], "1 row with no date (line 3)"),
        (series(5, -2, 6), "new", [5, -2, 6], "negative at time 2"),
        (series(50, 48, 90), "cumulative", [50, 48, 90], "falls, by up to 2"),
        ("day,n\n1,5\n2,6\n3,7\n5,8\n", "new", [5, 6, 7, 8], "absent after time 3"),
        ("day,n\n3,5\n6,6\n10,7\n", "new", [5, 6, 7], "unevenly spaced"),
        ("day,n\n3,5\n6,6\n10,7\n", "level", [5, 6, 7], "unevenly spaced"),
        (series(*range(30)), "new", list(range(30)), "never fall"),
    ],
)
def test_a_blemish_is_kept_as_published_and_warned_of_once(read, text, kind, values, warning):
    observed = read(text, kind=kind)
    assert observed.values.tolist() == values
    assert [warning in said for said in observed.warnings] == [True]


def test_gaps_says_what_absent_rows_mean(read):
    text = "day,n\n1,5\n2,\n3,7\n6,9\n"
    assert read(text).starts.tolist() == [0, 2, 5]
    assert read(text, gaps="carried").starts.tolist() == [0, 1, 3]
    zero = read(text, gaps="zero")
    assert (zero.times.tolist(), zero.values.tolist()) == ([1, 3, 4, 5, 6], [5, 7, 0, 0, 9])


def test_counts_cover_longer_periods_once_reporting_slows(read):
    text = "day,n\n" + "".join(f"{day},1\n" for day in (1, 2, 3, 4, 5, 12, 19, 26))
    assert read(text).starts.tolist() == [0, 1, 2, 3, 4, 5, 12, 19]


REGIONS = "day,code,cases\n1,06,1\n1,6,20\n1,NA,300\n2,06,2\n2,6,40\n2,NA,600\n"


def test_where_compares_text(read):
    assert read(REGIONS, where={"code": "06"}).values.tolist() == [1, 2]
    assert read(REGIONS, where={"code": 6}).values.tolist() == [20, 40]
    assert read(REGIONS, where={"CODE": "NA"}).values.tolist() == [300, 600]
    with pytest.raises(InputError, match=r'where: no row .* "006" .* Did you mean "06"'):
        read(REGIONS, where={"code": "006"})


def test_other_spellings_of_a_region_are_reported(read):
    text = "day,state,cases\n1,New York,1\n2,New\xa0York,2\n3,NEW YORK,3\n4,New York*,4\n"
    observed = read(text, where={"state": "New York"})
    assert observed.values.tolist() == [1, 2]
    assert '"NEW YORK", "New York*"' in observed.warnings[0]


def test_a_name_written_once_can_be_filled_down(read):
    text = "state,day,cases\nOhio,1,1\n,2,2\nIowa,1,3\n,2,4\n"
    assert "fill_down" in read(text, where={"state": "Iowa"}).warnings[0]
    assert read(text, where={"state": "Iowa"}, fill_down="state").values.tolist() == [3, 4]


def test_repeated_times_are_refused_with_the_column_that_tells_them_apart(read):
    with pytest.raises(InputError, match=r"lines 2, 3, 4 .*where = \{ code = .*repeated"):
        read(REGIONS)
    with pytest.raises(InputError, match="repeated"):
        read(REGIONS, where={"code": ["06", "NA"]})
    with pytest.raises(InputError, match="repeated"):
        read("day,cases\n1,5\n1,5\n")


@pytest.mark.parametrize(
    ("rule", "value"), {"sum": 15, "mean": 5, "min": 1, "max": 8, "first": 6, "last": 1}.items()
)
def test_repeated_says_how_rows_combine(read, rule, value):
    assert read("day,n\n1,6\n2,0\n1,8\n1,1\n", repeated=rule).values.tolist() == [value, 0]


def test_a_sum_that_may_be_short_or_double_is_warned_of(read):
    text = "day,age,cases\n1,young,1\n1,old,2\n1,All ages,3\n2,young,1\n2,All ages,1\n"
    fewer, double = read(text, repeated="sum").warnings
    assert "fewer at time 2" in fewer
    assert "twice" in double


def test_a_sum_of_columns_is_missing_where_a_part_is(read):
    observed = read("day,a,b\n1,1,2\n2,,5\n", column=["a", "b"])
    assert (observed.times.tolist(), observed.values.tolist()) == ([1], [3])


def test_the_window_leaves_out_early_late_and_incomplete_periods(read):
    text = series(1, 2, 3, 4, 5, "")
    assert read(text, drop_last=2).values.tolist() == [1, 2, 3]
    assert read(text, since=2, until=dt.date(2020, 3, 3)).values.tolist() == [2, 3]
    assert read(text, until=3, drop_last=1).values.tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="leave none"):
        read(text, until=0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"file": None}, "either file"),
        ({"file": 3}, "path of a file"),
        ({"times": [1]}, "use at"),
        ({"file": None, "times": [1], "values": [1, 2]}, "1 times but 2 values"),
        ({"file": None, "times": [1], "values": [1], "column": "n"}, "how to read a file"),
        ({"first": 0}, "needs step"),
        ({"first": 0, "step": 1, "time": "day"}, "keep one"),
        ({"until": "1/2/2020"}, "not a time"),
        ({"fraction": 0}, "above 0"),
        ({"delay": [0.5, 0.2]}, "add up to 1"),
        ({"kind": "level", "gaps": "zero"}, "applies only"),
        ({"encoding": "klingon"}, "not an encoding"),
    ],
)
def test_settings_that_make_no_sense_are_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        ObservationSettings(**{"file": "data.csv", **keys})


def test_settings_survive_a_round_trip_through_json():
    settings = ObservationSettings(
        file="a.csv", at=[20, dt.date(2020, 4, 2)], where={"r": "06"}, fraction="rho", delay="lag"
    )
    assert ObservationSettings(**settings.model_dump(mode="json")) == settings
    assert settings.parameters == ("rho", "lag")
