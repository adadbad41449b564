"""A series written in a random form reads back, or is refused; it is never misread."""

import csv
import datetime as dt
import io

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from trajecta.pipeline.core.errors import InputError

START = dt.date(2020, 2, 29)
DATES = {
    **dict.fromkeys(["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT08:30:00Z"], "ymd"),
    **dict.fromkeys(["%d/%m/%Y", "%d.%m.%Y", "%d/%m/%y", "%d %B %Y", "%d-%b-%y"], "dmy"),
    **dict.fromkeys(["%m/%d/%Y", "%m/%d/%y", "%m-%d-%Y 11:00 PM", "%a, %b %d, %Y"], "mdy"),
}
MARKS = [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0")]

seeded = settings(
    max_examples=80,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


@st.composite
def written_series(draw):
    """The bytes of a file, the keys that describe it in full, and the values by time."""
    pick = lambda *choices: draw(st.sampled_from(choices))  # noqa: E731
    values = draw(st.lists(st.none() | st.integers(0, 3_000_000), max_size=25))
    values = [draw(st.integers(0, 5000)), *values]
    places, (decimal, thousands), pattern = pick(0, 0, 1, 2), pick(*MARKS), pick(*DATES)
    first, step, marker = draw(st.integers(-400, 400)), pick(1, 7), pick("", "NA", "X", ".", "-")
    rows, expected = [], {}
    for index, value in enumerate(values):
        time, cell = first + step * index, marker
        if value is not None:
            expected[time] = value / 10**places
            cell = f"{expected[time]:,.{places}f}".translate({44: thousands, 46: decimal})
        date = (START + dt.timedelta(time)).strftime(pattern)
        rows += [[date, "Zürich", cell], [date, "NA", "1"]]
    rows = [
        [pick("Date", " DATE"), "Région", pick("Cases", "cases ")],
        *draw(st.permutations(rows)),
    ]
    order = draw(st.permutations(range(3)))
    csv.writer(
        text := io.StringIO(),
        delimiter=pick(",", ";", "\t"),
        lineterminator=pick("\n", "\r\n", "\r"),
        quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
    ).writerows(
        [
            *pick([], [["Cases by region, 2020; provisional"], []], [["Report", "", ""]]),
            *([row[index] for index in order] for row in rows),
            *pick([], [[], ["Source: the ministry, 2020"]], [["", "", ""], ["* revised", "", ""]]),
        ]
    )
    content = text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    return content, {"decimal": decimal, "date_format": DATES[pattern]}, expected


@seeded
@given(written_series())
def test_a_series_in_a_random_form_reads_back(read, case):
    content, keys, expected = case
    try:
        observed = read(content, where={"Région": "Zürich"})
    except InputError as error:
        assert any(f"observations.cases.{key}" in str(error) for key in keys)
        observed = read(content, where={"Région": "Zürich"}, **keys)
    found = dict(zip(observed.times.tolist(), observed.values.tolist(), strict=True))
    if found != expected:  # allowed only for a guess that is declared with its key
        assert any("cases.decimal" in warning for warning in observed.warnings)
        observed = read(content, where={"Région": "Zürich"}, **keys)
    assert observed.times.tolist() == list(expected)
    assert observed.values.tolist() == list(expected.values())


@seeded
@given(written_series(), st.data())
def test_a_damaged_file_is_read_or_refused_but_never_crashes(read, case, data):
    content = bytearray(case[0])
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(content)))
        content[at : at + data.draw(st.integers(0, 9))] = data.draw(st.binary(max_size=3))
    try:
        observed = read(bytes(content), where={"Région": "Zürich"})
    except InputError as error:
        assert str(error).startswith("observations.cases")
    else:
        assert np.isfinite(observed.values).all()
        assert (np.diff(observed.times) > 0).all()
