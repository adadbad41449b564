"""The one reader of users' tables, and the one writer of CSV files.

Names are imported on first use, so that validating a campaign file loads neither pandas nor Arrow.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from trajecta.pipeline.core.lazy import lazy_names

if TYPE_CHECKING:
    from trajecta.pipeline.tables.format import TableFormat
    from trajecta.pipeline.tables.runs import ImportedRuns, read_points, read_runs
    from trajecta.pipeline.tables.write import write_csv
else:
    __getattr__ = lazy_names(
        __name__,
        ImportedRuns="runs",
        TableFormat="format",
        read_points="runs",
        read_runs="runs",
        write_csv="write",
    )

__all__ = ["ImportedRuns", "TableFormat", "read_points", "read_runs", "write_csv"]
