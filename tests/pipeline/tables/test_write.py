import csv
import io

import numpy as np
import pandas as pd
import pytest

from trajecta.pipeline.tables import read_points, write_csv


def test_floats_round_trip(tmp_path):
    values = np.random.default_rng(1).standard_cauchy((100, 2)) ** 9
    write_csv(pd.DataFrame(values, columns=["a", "-b"]), tmp_path / "x.csv")
    assert np.array_equal(read_points(tmp_path / "x.csv", ["a", "-b"], key="x"), values)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_that_a_spreadsheet_would_run_stays_text(dtype):
    cells = [
        "=1+1",
        "+A1",
        "-2+3",
        "@SUM(A1)",
        " =1",
        "\t=1",
        "a\r=1",
        "-5",
        'Zürich, "Nord"',
        None,
    ]
    frame = pd.DataFrame({"=name": pd.Series(cells, dtype=dtype), "value": -1.5})
    write_csv(frame, text := io.StringIO())
    rows = list(csv.reader(io.StringIO(text.getvalue(), newline="")))
    assert [row[0] for row in rows] == [
        *(f"'{cell}" for cell in ["=name", *cells[:6]]),
        *("a\n=1", "-5", 'Zürich, "Nord"', ""),
    ]
    assert {row[1] for row in rows[1:]} == {"-1.5"}
    assert frame.iloc[0, 0] == "=1+1"
