"""A stored forecast as a hub's model output: weekly quantiles and sample trajectories."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from trajecta.pipeline.config.forecast import HubSettings
from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.forecast.scoring import HUB_LEVELS
from trajecta.pipeline.forecast.stored import Forecast
from trajecta.pipeline.observations.amounts import grid

WEEK = 7
SATURDAY = 5


def path_in_hub(forecast: Forecast) -> Path:
    """Where the file belongs in a hub's repository, without its ending."""
    settings, reference = _round(forecast)
    name = f"{settings.team}-{settings.model}"
    return Path("model-output", name, f"{reference}-{name}")


def model_output(forecast: Forecast, warn: Callable[[str], None]) -> Iterator[pd.DataFrame]:
    """The file's rows, target by target."""
    (settings, reference), clock = _round(forecast), forecast.clock
    anchor = clock.time_of(reference, key="forecast.hubverse.reference_date")
    ends = grid(anchor, WEEK, forecast.origin + 1e-6, clock.times[-1])
    if not len(ends):
        raise InputError(
            f"The forecast stops before the end of any week that ends on a {reference:%A}. Do "
            "trajecta forecast with a later --until."
        )
    if not np.isin(ends, clock.times).all():
        warn(
            f"The runs are not recorded on {reference:%A}s, so the weeks are interpolated. To end "
            "them on another weekday, set forecast.hubverse.reference_date."
        )
    weeks = pd.DataFrame(
        {
            "horizon": np.rint((ends - anchor) / WEEK).astype(int),
            "location": settings.location,
            "target_end_date": [clock.date_of(end) for end in ends],
        }
    )
    for output, target in _targets(forecast, settings).items():
        weekly = forecast.amounts(forecast.as_reported(output), ends - WEEK, ends)
        if forecast.values(output).min() >= 0:  # Normal noise can go below zero, and a hub cannot.
            weekly = weekly.clip(min=0)
        for place, scenario in enumerate(forecast.scenarios[: None if settings.scenarios else 1]):
            frame = _rows(weekly[place], weeks, settings.samples)
            labels = {"reference_date": reference, "target": target}
            labels |= {"scenario_id": scenario} if settings.scenarios else {}
            yield pd.concat([pd.DataFrame(labels, index=frame.index), frame], axis=1)


def _round(forecast: Forecast) -> tuple[HubSettings, dt.date]:
    """The settings, and the reference date: by default the first Saturday after the data."""
    settings = HubSettings.model_validate(forecast.dataset.attrs["settings"]["hubverse"])
    if (last := forecast.clock.date_of(forecast.origin)) is None:
        raise InputError(
            "A hub's file needs dates. Set simulator.start, the date of time 0, and do trajecta "
            "forecast again; it will use the stored runs."
        )
    saturday = last + dt.timedelta(days=(SATURDAY - last.weekday() - 1) % WEEK + 1)
    return settings, settings.reference_date or saturday


def _targets(forecast: Forecast, settings: HubSettings) -> dict[str, str]:
    for name in (settings.targets or {}).keys() - set(forecast.outputs):
        raise InputError(
            f'forecast.hubverse.targets: "{name}" is not in the forecast. '
            f"{suggest(name, forecast.outputs)}"
        )
    return settings.targets or {
        name: f"wk {'prev' if forecast.kind(name) == 'level' else 'inc'} {name}"
        for name in forecast.main_outputs
    }


def _rows(weekly: Array, weeks: pd.DataFrame, samples: int) -> pd.DataFrame:
    """From ``weekly`` (samples, weeks). The first samples follow the weights as all do."""
    paths = weekly[:samples]
    # As text, since the column holds both kinds, and a level must not gain float noise.
    ids = [f"{level:g}" for level in HUB_LEVELS] + [str(k + 1) for k in range(len(paths))]
    kinds = ["quantile"] * len(HUB_LEVELS) + ["sample"] * len(paths)
    values = np.vstack([np.quantile(weekly, HUB_LEVELS, axis=0), paths])
    return pd.concat([weeks] * len(ids), ignore_index=True).assign(
        output_type=np.repeat(kinds, len(weeks)),
        output_type_id=np.repeat(ids, len(weeks)),
        value=values.ravel().round(6),
    )
