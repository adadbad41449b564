"""Backtests on real data: Chicago's COVID-19 admissions and Liberia's Ebola cases.

    python -m benchmarks.backtests [--keep FOLDER] [chicago] [liberia]

Each cut-off gets a search of its own, and forecasts the next four weekly counts with noise. That is
done with a tolerance, and again with negative binomial noise stated in its place.
"""

from __future__ import annotations

import argparse
import datetime as dt
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.common import print_table, real_data
from trajecta.pipeline import Campaign
from trajecta.pipeline.forecast.scoring import averages

DESIGN = {"points": 25, "replicates": 2}
SEARCH = {"name": "search", "runs": 250, "reproducible": True}


def fortnightly(first: dt.date, count: int) -> list[dt.date]:
    return [first + dt.timedelta(days=14 * k) for k in range(count)]


def chicago() -> dict[str, Any]:
    return {
        "simulator": {
            "model": "chicago_seir",
            "outputs": ["hospitalizations"],
            "start": dt.date(2020, 2, 22),
            "times": range(106),
        },
        "parameters": {
            "transmission": (0.7, 1.4),
            "rate_asymptomatic": (0.067, 0.147),
            "rate_presymptomatic": (0.111, 0.206),
            "contact_mar21": (0.04, 0.2),
            "contact_apr21": (0.04, 0.2),
        },
        "observations": {
            "hospitalizations": {
                "file": real_data("chicago_covid_daily.csv"),
                "time": "Date",
                "column": "Hospitalizations - Total",
                "kind": "new",
                "before": "zero",
                "at": range(28, 106, 7),
            }
        },
        "method": SEARCH | {"tolerance": 0.15},
        "forecast": {"noise": True, "cutoffs": fortnightly(dt.date(2020, 4, 11), 5)},
    }


def liberia() -> dict[str, Any]:
    return {
        "simulator": {
            "model": "ebola_abm",
            "start": dt.date(2014, 5, 25),
            "times": range(7, 141, 7),
        },
        "parameters": {
            "transmissibility": (3e-5, 8e-5),
            "initial_infected": {"low": 1, "high": 20, "integer": True},
            "hospital_delay": (2, 10),
            "hospital_infectiousness": (0.1, 0.8),
            "travel": (0, 2),
            "response_cases": {"low": 300, "high": 5000, "log": True},
        },
        "observations": {
            "cases": {
                "file": real_data("liberia_ebola_who_weekly_2014.csv"),
                "time": "Epi week",
                "column": "Numeric",
                "where": {"Ebola data source": "Patient database"},
                "kind": "new",
                "since": dt.date(2014, 6, 1),
                "before": "zero",
                "drop_last": 3,  # They were still being reported.
                "at": range(28, 141, 7),
            }
        },
        "method": SEARCH | {"tolerance": 0.25},
        "forecast": {"noise": True, "cutoffs": fortnightly(dt.date(2014, 7, 20), 5)},
    }


CAMPAIGNS: dict[str, Callable[[], dict[str, Any]]] = {"chicago": chicago, "liberia": liberia}


def with_stated_noise(tables: dict[str, Any]) -> dict[str, Any]:
    ((output, series),) = tables["observations"].items()
    series = {key: value for key, value in series.items() if key != "before"}
    return tables | {
        "store": tables["store"].with_stem(f"{tables['store'].stem}-noise"),
        "observations": {output: series | {"noise": "negative_binomial"}},
        "method": SEARCH,
        "forecast": {"cutoffs": tables["forecast"]["cutoffs"]},
    }


def rows(name: str, folder: Path) -> Iterator[list[object]]:
    tables = CAMPAIGNS[name]() | {"store": folder / f"{name}.zarr", "design": DESIGN}
    tables["cluster"] = {"dashboard": 0, "workers": 1}
    variants = {
        "Trajecta": tables,
        # This pass finds every run stored.
        "runs alone": tables | {"forecast": tables["forecast"] | {"adjust": False}},
        "noise stated": with_stated_noise(tables),
    }
    for label, own in variants.items():
        if not own["store"].exists():
            Campaign(**own | {"method": {"name": "ensemble", "posterior": False}}).run(quiet=True)
        scores = Campaign(**own).backtest(quiet=True)
        for row in averages(scores).to_dict("records")[: 1 + (own is tables)]:
            yield [
                name,
                label if row["model"] == "forecast" else "naive",
                row["periods"],
                f"{row['wis']:.1f}",
                f"{row['relative_wis']:.2f}",
                f"{row['absolute_error']:.0f}",
                f"{row['covered_50']:.0%}",
                f"{row['covered_90']:.0%}",
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CAMPAIGNS), metavar="NAME")
    parser.add_argument("--keep", type=Path, help="a folder for the stores")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        table = [row for name in options.names for row in rows(name, options.keep or Path(scratch))]
    header = ["Data", "Forecast", "Weeks", "WIS", "Relative", "Absolute error", "In 50%", "In 90%"]
    print_table(header, table)


if __name__ == "__main__":
    main()
