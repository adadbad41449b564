"""Containers, encodings, delimiters and layouts."""

import datetime as dt
import gzip
import io
import os
import zipfile

import openpyxl
import pandas as pd
import pytest

from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.tables import delimited, limits

CLEAN = "Date,Cases\n2020-03-01,5\n2020-03-02,1200\n2020-03-03,7\n"
DAYS = [dt.date(2020, 3, day) for day in (1, 2, 3)]
ROWS = [["Date", "Cases"], *zip(DAYS, (5, 1200, 7), strict=True)]


def pairs(observed):
    return list(zip(observed.times.tolist(), observed.values.tolist(), strict=True))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def parquet(**columns):
    return pd.DataFrame(columns).to_parquet()


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.replace("Date", '"Date"').encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Fälle im März\n" + CLEAN).encode("cp1252"),
    "zeros at the end": CLEAN + "\0" * 4,
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last line ending": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "    "),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "padded cells": CLEAN.replace(",", " ,\xa0"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter on the header": CLEAN.replace("Cases", "Cases,"),
    "title": "Cases\nCases by date, 2020\n\n" + CLEAN,
    "metadata": "Region,Illinois\nIndicator,Cases\n" + CLEAN,
    "footnotes": CLEAN + "\n,\nSource: CDC\n* provisional, may change, or not\n1 Lab reports\n",
    "totals": CLEAN + "Total,1212\n",
    "comments": CLEAN.replace("2020-03-02", "# revised, twice\n2020-03-02"),
    "hashtag row": CLEAN.replace("Cases\n", "Cases\n#date,#affected\n"),
    "repeated header": CLEAN.replace("2020-03-03", "\nDate,Cases\n2020-03-03"),
    "case and spacing": CLEAN.replace("Date,Cases", " DATE , cases"),
    "header as a comment": "# " + CLEAN,
    "cell of two lines": 'Date,Note,Cases\n2020-03-01,"a,\nb",5\n2020-03-02,,1200\n2020-03-03,,7',
    "index column": ",Date,Cases\n0,2020-03-01,5\n1,2020-03-02,1200\n2,2020-03-03,7\n",
    "any order": "Cases,Date\n7,2020-03-03\n5,2020-03-01\n1200,2020-03-02\n",
    "dates across": "Place,2020-03-01,2020-03-02,2020-03-03,Total\nHere,5,1200,7,1212\n",
    "xlsx": workbook(Data=ROWS),
    "xlsx with notes": workbook(About=[["By the city"]], Data=[["Title"], [], *ROWS, ["Source"]]),
    "xlsx of text": workbook(Data=[line.split(",") for line in CLEAN.split()]),
    "parquet": parquet(Date=DAYS, Cases=[5, 1200, 7]),
    "parquet with a time zone": parquet(
        Date=pd.to_datetime(DAYS).tz_localize("Asia/Tokyo"), Cases=[5.0, 1200, 7]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_reads_like_a_clean_one(read, form):
    named = {} if form == "dates across" else {"time": "Date", "column": "Cases"}
    for keys in (named, {}):
        observed = read(FORMS[form], **keys)
        assert pairs(observed) == [(1, 5), (2, 1200), (3, 7)]
        assert observed.warnings == ()


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Décès"), ("cp1250", "Případy"), ("cp1251", "Случаи"), ("cp932", "感染者数")],
)
def test_the_code_page_is_the_one_that_spells_the_column(read, encoding, name):
    observed = read(f"Date,Other,{name}\n2020-03-01,1,2\n".encode(encoding), column=name)
    assert pairs(observed) == [(1, 2)]
    assert any(encoding in note for note in observed.notes)


def test_a_header_may_hold_a_hash_and_odd_spacing(read):
    text = "week,# of cases,Cases -  Age 80+\n1,5,2\n"
    assert pairs(read(text, column="# of cases")) == [(1, 5)]
    assert pairs(read(text, column="cases - age 80+")) == [(1, 2)]


@pytest.mark.parametrize(
    ("content", "keys", "message", "fix"),
    [
        ("2020-03-01,5\n2020-03-02,6\n", {}, "line 1: .*header = 0", {"header": 0}),
        ("Date,N,N\n2020-03-01,1,5\n", {"column": "N"}, r'"N\[2\]"', {"column": "N[2]"}),
        ("Date,A,B\n2020-03-01,1,5\n", {}, "cases.column", {"column": "B"}),
        ("Onset,Report,N\n2020-03-01,2020-03-04,5\n", {}, 'time = "Onset"', {"time": "Onset"}),
        (workbook(A=ROWS[:1], B=ROWS), {}, 'sheet = "A"', {"sheet": "b"}),
        ("Cases\n5\n6\n", {}, "first = ", {"first": DAYS[0], "step": 1}),
    ],
)
def test_an_open_question_is_refused_until_its_key_settles_it(read, content, keys, message, fix):
    with pytest.raises(InputError, match=message):
        read(content, **keys)
    assert pairs(read(content, **keys | fix))[0] == (1, 5)


def zipped():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", CLEAN)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("Date,Cases\n", "no rows"),
        ("Date,Cases - Total\n", 'column: "Cases" is not in data.csv. Did you mean "Cases - Total'),
        ("<!DOCTYPE html><html>", "web page"),
        (bytes(range(256)) * 4, "not text"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "old Excel"),
        (zipped(), "zip archive"),
        (FORMS["xlsx"][:900], "cut short"),
        (FORMS["parquet"][:90], "cut short"),
        (FORMS["gzip"][:30], "cannot be read"),
        (FORMS["utf-16"][:-1], "encoding"),
        (CLEAN.replace("1200", "1,200"), "line 3: the row has more cells"),
        (CLEAN.replace("1200", "1,200").replace("Cases", "Cases,"), "line 3: the row has more"),
        ("Date,Cases,Note\n2020-03-01,5,\n2020-03-02,1,200,\n2020-03-03,7,\n", "line 3: the row"),
        ('Date,Cases,Note\n2020-03-01,5,"a\n2020-03-02,6,b\n', "line 2: a quote"),
        ('Date,Cases,Note\n2020-03-01,5,"\n2020-03-02,6,"\n', "line 2: a quote"),
        (CLEAN + "\nDate,Deaths\n2020-03-04,1\n", 'line 6: "Date" is not a date'),
        (CLEAN + "2020-03-O4,1\n", "line 5"),
    ],
    ids=lambda value: repr(value)[:30] if isinstance(value, str) else "bytes",
)
def test_a_file_that_cannot_be_trusted_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, time="Date", column="Cases")


def test_what_is_not_a_file_is_refused_without_waiting(read, tmp_path):
    os.mkfifo(tmp_path / "pipe.csv")
    with pytest.raises(InputError, match="pipe"):
        read(CLEAN, file="pipe.csv")
    with pytest.raises(InputError, match=r'no file .*Did you mean "data\.csv"'):
        read(None, file="date.csv")


def test_a_key_that_cannot_apply_is_refused(read):
    with pytest.raises(InputError, match="sheet does not apply"):
        read(CLEAN, sheet="Data")


@pytest.mark.parametrize(
    ("limit", "form"),
    [
        ("FILE_BYTES", "clean"),
        ("CELLS", "clean"),
        ("CELLS", "parquet"),
        ("COLUMNS", "clean"),
        ("WORKBOOK_BYTES", "xlsx"),
        ("WORKBOOK_CELLS", "xlsx"),
    ],
)
def test_a_file_past_a_limit_is_refused(read, monkeypatch, limit, form):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match=r"more than 1 .* the limit"):
        read(FORMS[form])


def test_the_limit_on_size_holds_for_what_a_gzip_file_unpacks_to(read, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 10_000)
    with pytest.raises(InputError, match="more than 10,000 bytes"):
        read(gzip.compress(CLEAN.encode() * 1000))


@pytest.mark.parametrize("size", range(18, 40, 3))
def test_rows_and_line_numbers_do_not_depend_on_where_blocks_end(read, monkeypatch, size):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", size)
    notes = ["", '"a,b"', '"two\r\nlines"', '5" of rain', "", ""] * 3
    text = "t,Cases,Note\r\n" + "".join(f"{t},{t * t},{note}\r\n" for t, note in enumerate(notes))
    assert pairs(read(text)) == [(t, t * t) for t in range(18)]
    with pytest.raises(InputError, match="line 23:"):
        read(text + "18,many,\r\n")


def test_a_row_that_is_cut_short_is_reported(read):
    observed = read("Date,Cases,Deaths\n2020-03-01,50,1\n2020-03-02,6", column="Cases")
    assert "line 3" in observed.warnings[0]


def test_a_workbook_keeps_its_numbers_and_the_zeros_of_its_codes(read):
    book = openpyxl.load_workbook(
        io.BytesIO(workbook(A=[["day", "code", "n"], [1, 6, 1.234], [2, 6, 987], [3, 6, "<5"]]))
    )
    for cell in book.active["B"]:
        cell.number_format = "00"
    book.save(file := io.BytesIO())
    assert pairs(read(file.getvalue(), where={"code": "06"})) == [(1, 1.234), (2, 987)]


def test_a_second_row_of_headings_is_reported(read):
    observed = read("Date,Cases,\n,Total,New\n2020-03-01,5,5\n", column="Cases")
    assert '"Total New"' in observed.warnings[0]


def test_a_data_frame_stands_in_for_a_file(read):
    frame = pd.DataFrame({"n": [5, "<5", 7]}, index=pd.to_datetime(DAYS))
    assert pairs(read(None, file=frame)) == [(1, 5), (3, 7)]
    weekly = pd.Series([5, None], pd.period_range("2020-03-02", periods=2, freq="W"), name="n")
    assert pairs(read(None, file=weekly)) == [(8, 5)]


def test_values_may_be_given_inline(read):
    observed = read(None, file=None, times=[DAYS[2], DAYS[0], DAYS[1]], values=[7, 5, float("nan")])
    assert pairs(observed) == [(1, 5), (3, 7)]
    assert pairs(read(None, file=None, first=7, step=7, values=[1, 2])) == [(7, 1), (14, 2)]
