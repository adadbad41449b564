"""``trajecta predict``: a method's emulator at the user's points, as one long table."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.calibration.method import Prediction, Predictor, method_class
from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.runs import Array, Status
from trajecta.pipeline.tables import read_points

Points = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Sequence[float] | float]


def predict(view: CampaignView, points: Points) -> pd.DataFrame:
    study = view.study
    name = study.settings.method.name
    method = method_class(name)(study, view)
    if not isinstance(method, Predictor):
        raise InputError(
            f'method.name: "{name}" fits no emulator. Run the campaign with a method that does, '
            'such as "history"; it will use the stored runs.'
        )
    x = _read(view, points)
    if fault := study.space.first_fault(x):
        view.warn(f"Among the points, {fault}. The emulator has seen nothing like it.")
    if not view.runs.count(Status.DONE):
        raise InputError(f"{view.store.path} has no finished runs. Do trajecta run first.")
    method.tell(np.flatnonzero(view.runs.status >= Status.DONE))
    table = pd.concat([_long(each) for each in method.predict(x)])
    return table.sort_values("point", kind="stable", ignore_index=True)


def _read(view: CampaignView, points: Points) -> Array:
    names = view.study.space.names
    if isinstance(points, str | os.PathLike):
        form = view.study.settings.design.format
        return read_points(
            Path(points),
            names,
            key="points",
            form=form,
            form_key="design.format",
            warn=view.warn,
        )
    given = [str(name) for name in points]
    for name in set(names) - set(given):
        raise InputError(f'points: there is no column "{name}". {suggest(name, given)}')
    x = np.column_stack(np.broadcast_arrays(*(np.asarray(points[name], float) for name in names)))
    if not x.size or not np.isfinite(x).all():
        raise InputError("points: give at least one point, with a number for every parameter.")
    return x


def _long(prediction: Prediction) -> pd.DataFrame:
    points, times = prediction.value.shape
    return pd.DataFrame(
        {
            "point": np.repeat(np.arange(points), times),
            "output": prediction.output,
            "time": np.tile(prediction.times, points),
            "statistic": prediction.statistic,
            "value": prediction.value.ravel(),
            "low": prediction.low.ravel(),
            "high": prediction.high.ravel(),
        }
    )
