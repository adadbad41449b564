"""The sizes past which a file is refused, so that a wrong one cannot exhaust the machine."""

FILE_BYTES = 4_000_000_000
"""Of any file, and of the text inside a gzip file."""

WORKBOOK_BYTES = 500_000_000
"""Of the XML inside a workbook."""

WORKBOOK_CELLS = 20_000_000
LINE_CHARACTERS = 4_000_000
COLUMNS = 50_000

CELLS = 500_000_000
"""Rows times columns."""

RUN_VALUES = 250_000_000
"""Runs times times times outputs of imported runs."""

PERIODS = 10_000_000
"""Of one observed series, when absent rows are filled in."""

HEADER_LINES = 200
"""How far down a header is looked for."""
