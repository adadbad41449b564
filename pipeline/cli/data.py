"""``trajecta data``."""

from __future__ import annotations

import sys

from trajecta.pipeline.cli.options import File, Overrides, load, tell


def data(file: File, overrides: Overrides = None) -> None:
    """Print the observations as they were read, as CSV."""
    from trajecta.pipeline.campaign import observation_table
    from trajecta.pipeline.tables import write_csv

    campaign = load(file, overrides)
    observed = campaign.observations()
    for series in observed.values():
        for text in series.notes:
            tell(text)
        for text in series.warnings:
            tell(f"Warning: {text}")
    write_csv(observation_table(observed, campaign.settings), sys.stdout)
