"""``trajecta data``."""

from __future__ import annotations

import sys

from trajecta.pipeline.cli.options import File, Overrides, load, tell


def data(file: File, overrides: Overrides = None) -> None:
    """Print the observations as they were read, as CSV."""
    import numpy as np

    from trajecta.pipeline.campaign import observation_table
    from trajecta.pipeline.core.clock import Clock
    from trajecta.pipeline.observations.noise_keys import column_faults
    from trajecta.pipeline.tables import write_csv

    campaign = load(file, overrides)
    observed = campaign.observations()
    if not observed:
        tell("The campaign has no [observations.NAME] table.")
    clock = Clock(np.empty(0), campaign.settings.simulator.start)
    for name, series in observed.items():
        for text in series.notes:
            tell(text)
        faults = column_faults(series, campaign.settings.observations[name], clock)
        for text in (*series.warnings, *faults):
            tell(f"Warning: {text}")
    table = observation_table(observed, campaign.settings)
    for column in ("time", "value"):  # counts read better as 56 than as 56.0
        table[column] = [repr(float(number)).removesuffix(".0") for number in table[column]]
    write_csv(table, sys.stdout)
