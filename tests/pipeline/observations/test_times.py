"""Dates, weeks and months. Time 0 is Saturday 29 February 2020."""

import datetime as dt

import pytest

from trajecta.pipeline.core.errors import InputError


def column(*cells, header="Date"):
    return f"{header}\tCases\n" + "".join(f"{cell}\t1\n" for cell in cells)


def dates(observed, start=dt.date(2020, 2, 29)):
    return [str(start + dt.timedelta(time)) for time in observed.times]


@pytest.mark.parametrize(
    "cells",
    [
        ("2020-03-02", "2020-03-13"),
        ("2020/3/2", "2020/3/13"),
        ("20200302", "20200313"),
        ("02/03/2020", "13/03/2020"),
        ("3/2/2020", "3/13/2020"),
        ("2.3.2020", "13.3.2020"),
        ("02/03/20", "13/03/20"),
        ("3/2/20", "3/13/20"),
        ("20-03-02", "20-03-13"),
        ("2 March 2020", "13 March 2020"),
        ("Mon, March 2nd, 2020", "Friday, Mar. 13, 2020"),
        ("02-Mar-20", "13-Mar-20"),
        ("02MAR2020:00:00:00", "13MAR2020:00:00:00"),
        ("2. März 2020", "13 de marzo de 2020"),
        ("2020年3月2日", "2020年3月13日"),
        ("2020-03-02T23:59:00-06:00", "2020-03-13 00:00:00.000 UTC"),
        ("03/02/2020 12:00:00 AM", "03/13/2020 5:30 pm"),
        ("43892", "43903.75"),
        ("43892", "2020-03-13"),
        ("25 Feb 2020 - 2 Mar 2020", "2020-03-07 to 2020-03-13"),
    ],
    ids=" ".join,
)
def test_dates_are_read_in_the_order_that_fits_the_whole_column(read, cells):
    assert read(column(*cells)).times.tolist() == [2, 13]


@pytest.mark.parametrize(
    ("cells", "form", "first"),
    [
        (("01/03/2020", "02/03/2020"), "dmy", "2020-03-01"),
        (("01/03/2020", "02/03/2020"), "mdy", "2020-01-03"),
        (("01032020", "02032020"), "%d%m%Y", "2020-03-01"),
    ],
)
def test_dates_that_could_be_read_two_ways_need_date_format(read, cells, form, first):
    with pytest.raises(InputError, match=r"data\.csv, line 2: .*cases\.date_format"):
        read(column(*cells))
    assert dates(read(column(*cells), date_format=form))[0] == first


def test_other_regions_settle_the_order_of_day_and_month(read):
    text = "Date,Region,Cases\n01/03/2020,A,5\n13/03/2020,B,6\n"
    assert dates(read(text, where={"Region": "A"})) == ["2020-03-01"]


def test_a_two_digit_year_is_the_one_nearest_the_start(read):
    assert read(column("22/01/18", "23/01/18"), start=dt.date(1918, 1, 21)).times.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (("13/03/2020", "14/03/2020", "03/15/2020"), "line 4: .* cannot be day first"),
        (("2020-03-01", "2020-02-30"), 'line 3: "2020-02-30" is not a date'),
        (("17/01/16",), "could be 2016-01-17 or 2017-01-16"),
        ((1, 1e300), "too large"),
        (("1 Mar", "2 Mar"), "lacks a day or a year"),
        (("2020-11-03", "2020-12-03", "13/03/2020"), "swapped day and month"),
        (("2020-W10", "2020-W54"), "line 3: 2020 has no week 54"),
    ],
)
def test_impossible_dates_are_refused(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(column(*cells))


def test_dates_need_a_start(read):
    with pytest.raises(InputError, match=r"simulator\.start"):
        read(column("2020-03-01"), start=None)


def test_numbers_are_simulator_time_in_the_given_unit(read):
    assert read(column(1, 2.5, header="day")).times.tolist() == [1, 2.5]
    assert read(column(1, 2, header="week"), time_unit=7).times.tolist() == [7, 14]
    assert read(column("Day 1", "Day 2")).times.tolist() == [1, 2]
    with pytest.raises(InputError, match="line 4: the week numbers start again"):
        read(column(51, 52, 1, 2, header="week"))
    assert read(column(43892), date_format="number").times.tolist() == [43892]


@pytest.mark.parametrize(
    ("system", "ends"),
    [
        ("mmwr", ["2020-12-26", "2021-01-02", "2021-01-09"]),
        ("iso", ["2020-12-27", "2021-01-03", "2021-01-10"]),
    ],
)
def test_year_and_week_need_a_system_and_stand_for_the_last_day(read, system, ends):
    text = "YEAR,WEEK,Cases\n2020,52,1\n2020,53,1\n2021,1,1\n"
    with pytest.raises(InputError, match='weeks = "mmwr" or "iso"'):
        read(text, time=["YEAR", "WEEK"])
    for time in (["YEAR", "WEEK"], ["WEEK", "YEAR"], []):
        assert dates(read(text, time=time, weeks=system)) == ends
    assert dates(read(text.replace("WEEK", f"{system.upper()} week"))) == ends
    assert dates(read(column(202052, 202053, 202101), weeks=system)) == ends


def test_week_53_tells_the_system_where_only_one_has_it(read):
    assert dates(read("year,week,n\n2014,53,1\n")) == ["2015-01-03"]
    assert dates(read("year,week,n\n2015,53,1\n")) == ["2016-01-03"]
    with pytest.raises(InputError, match="2014 has no week 53 in the ISO"):
        read("year,week,n\n2014,53,1\n", weeks="iso")


def test_iso_labels_are_iso_weeks(read):
    assert dates(read(column("2020-W10", "2020W11"))) == ["2020-03-08", "2020-03-15"]


@pytest.mark.parametrize(
    ("header", "keys", "times"),
    [
        ("Date", {}, [1, 8]),
        ("Date", {"dated": "start"}, [7, 14]),
        ("Date", {"weeks": "mmwr"}, [7, 14]),
        ("Date", {"weeks": "iso"}, [1, 8]),
        ("week_start", {}, [7, 14]),
        ("week_start", {"dated": "end"}, [1, 8]),
    ],
)
def test_a_week_dated_by_its_first_day_moves_to_its_last(read, header, keys, times):
    assert read(column("2020-03-01", "2020-03-08", header=header), **keys).times.tolist() == times


@pytest.mark.parametrize(
    "text",
    [
        column("2020-03", "2020-04"),
        column("March 2020", "April 2020"),
        column("2020-03-01", "2020-04-01"),
        column("2020-03-31", "2020-04-30"),
        "year,month,n\n2020,3,1\n2020,4,1\n",
    ],
)
def test_a_month_runs_to_its_last_day(read, text):
    observed = read(text)
    assert (observed.starts.tolist(), observed.times.tolist()) == ([0, 31], [31, 61])


def test_year_month_and_day_may_be_three_columns(read):
    assert read("day,month,year,n\n2,3,2020,1\n", time=["day", "month", "year"]).times == [2]


def test_without_a_time_column_a_blank_row_keeps_its_place(read):
    for text in ("Cases\n5\n\n7\n\n", "Cases,Deaths\n5,0\n,\n7,0\nSource: us\n"):
        observed = read(text, first=dt.date(2020, 3, 7), step=7)
        assert observed.times.tolist() == [7, 21]
        assert "blank row (line 3)" in observed.warnings[0]


def test_without_a_time_column_only_units_are_dropped_from_the_top(read):
    for text in ("Cases,Rate\n,per day\n5,1\n6,1\n", "Cases\n(people)\n5\n6\n"):
        assert read(text, first=1, step=1).times.tolist() == [1, 2]
    for text in ("Cases\nabout 4\n5\n", "Cases,Rate\ninf,1\n5,1\n", "Cases\n4\nabout 5\n"):
        with pytest.raises(InputError, match="not a finite number"):
            read(text, first=1, step=1)


def test_without_a_time_column_a_row_of_totals_is_not_a_period(read):
    assert read("Label,Cases\na,5\nb,7\nTotal,12\n", first=1, step=1).values.tolist() == [5, 7]


def test_dates_across_the_columns_are_chosen_and_added_like_rows(read):
    text = "State,County,3/12/20,3/13/20,3/14/20\nIL,Cook,1,2,3\nIL,Lake,10,,30\nWI,Dane,7,8,9\n"
    assert read(text, where={"State": "WI"}).values.tolist() == [7, 8, 9]
    added = read(text, where={"State": "IL"}, repeated="sum")
    assert (added.times.tolist(), added.values.tolist()) == ([12, 14], [11, 33])
    with pytest.raises(InputError, match='line 1: "3/13/2O" is not a date'):
        read(text.replace("3/13/20", "3/13/2O"), across=True)
    assert read("name,0,7\nx,1,2\n", across=True).times.tolist() == [0, 7]
