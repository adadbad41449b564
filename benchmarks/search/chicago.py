"""The search on Chicago's reported hospital admissions, which the model does not quite fit."""

from __future__ import annotations

import tempfile
from pathlib import Path

from benchmarks.common import print_table, real_data
from trajecta.pipeline import Campaign, examples

DESIGNS: dict[str, dict[str, int]] = {
    "10 points x 5 replicates": {"points": 10, "replicates": 5},
    "The default": {},
}


def row(name: str, data: Path) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        keys = {
            "store": str(Path(folder, "chicago.zarr")),
            "observations.hospitalizations.file": str(data),
            "design": DESIGNS[name],
            "method.tolerance": 0.25,
        }
        campaign = Campaign.from_file(Path(examples.__file__).parent / "chicago/chicago.toml", keys)
        campaign.run(quiet=True)
        status = campaign.status()
    return [name, status.done, status.matches, status.distinct_seeds, f"{status.best_distance:.3f}"]


if __name__ == "__main__":
    admissions = real_data("chicago_covid_daily.csv")
    print_table(
        ["Design", "Runs", "Within 0.25", "Distinct seeds", "Best distance"],
        [row(name, admissions) for name in DESIGNS],
    )
