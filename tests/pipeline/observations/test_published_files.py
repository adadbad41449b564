"""Files as agencies published them, against figures that were checked by other means."""

import datetime as dt

import numpy as np
import pytest

from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.observations import ObservationSettings, align, read_observations


def peak(observed, start):
    return observed.values.max(), start + dt.timedelta(observed.times[observed.values.argmax()])


@pytest.mark.parametrize(
    ("column", "totals"),
    [
        ("Hospitalizations - Total", [56, 1942, 5140, 7935, 9683]),
        ("Deaths - Total", [0, 120, 763, 1667, 2269]),
    ],
)
def test_chicago(real_data, tmp_path, column, totals):
    clock = Clock(np.arange(101.0), dt.date(2020, 2, 22))
    settings = ObservationSettings(
        file=real_data("chicago_covid_daily.csv"), column=column, kind="new", at=range(20, 101, 20)
    )
    observed = read_observations("y", settings, directory=tmp_path, start=clock.start)
    assert len(observed.times) + len(observed.missing) == 923
    assert "1 row with no date" in observed.warnings[0]
    assert (
        align(observed, settings, output_kind="cumulative", clock=clock).values.tolist() == totals
    )


def test_liberia_is_refused_until_one_of_its_series_is_chosen(read, real_data):
    start = dt.date(2014, 1, 1)
    keys = {"file": real_data("liberia_ebola_who_weekly_2014.csv"), "column": "Numeric"}
    with pytest.raises(InputError, match=r'where = \{ "Ebola data source"'):
        read(None, start=start, **keys)
    patients = read(None, start=start, where={"Ebola data source": "Patient database"}, **keys)
    assert patients.values.sum() == 4290
    assert peak(patients, start) == (476, dt.date(2014, 8, 24))
    reports = read(None, start=start, where={"Ebola data source": "Situation report"}, **keys)
    assert reports.values[-4:].tolist() == [222, 86, 106, 97]


def test_west_africa_is_refused_until_its_repeated_dates_are_settled(read, real_data):
    file = real_data("west_africa_ebola_cdc_cumulative.csv")
    keys = {"file": file, "column": "Total Cases, Liberia", "kind": "cumulative"}
    with pytest.raises(InputError, match=r"2015-04-19.* 2 other times\. To add"):
        read(None, **keys)
    observed = read(None, repeated="max", **keys)
    changes = np.diff(observed.values)
    assert (len(observed.values), observed.values[-1]) == (262, 10678)
    assert ((changes < 0).sum(), changes.max()) == (7, 1870)


def test_england_has_no_time_column(read, real_data):
    bands = ["under_1", "1_4", "5_14", "15_24", "25_44", "45_64", "65_plus"]
    file = real_data("england_h1n1_2009_weekly_by_age.csv")
    values = read(None, file=file, column=[f"cases_{b}" for b in bands], first=7, step=7).values
    assert (len(values), values[6], values[20], values.sum()) == (38, 77227, 73974, 782272)


def test_boarding_school(read, real_data):
    start, file = dt.date(1978, 1, 21), real_data("boarding_school_influenza_1978.csv")
    observed = read(None, file=file, column="in_bed", kind="level", start=start)
    assert peak(observed, start) == (298, dt.date(1978, 1, 27))


def test_ebola_challenge_counts_weeks(real_data, tmp_path):
    def totals(**keys):
        file = real_data("ebola_challenge_observed.csv")
        settings = ObservationSettings(file=file, column="# of EVDcase", kind="new", **keys)
        observed = read_observations("cases", settings, directory=tmp_path, start=None)
        return align(observed, settings, output_kind="cumulative", clock=Clock(np.arange(57) * 7.0))

    assert totals(time_unit=7).values[[19, 55]].tolist() == [2897, 7938]
    assert "time_unit = 7" in totals().warnings[0]
