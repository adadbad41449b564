"""Whether a store's runs are this campaign's runs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.store.reader import Store


def identity(study: Study) -> dict[str, Any]:
    """What gives a stored (x, seed) its meaning, besides the times and the model's source."""
    return {
        "simulator": study.simulator.name if study.simulator else "imported runs",
        "outputs": dict(study.outputs),
        "fixed": dict(study.settings.simulator.fixed),
        "parameters": {
            name: {"low": each.low, "high": each.high, "integer": each.integer}
            for name, each in study.space.parameters.items()
        },
    }


def adopt(study: Study, store: Store, *, widen: bool = False) -> Study:
    """The study in the store's order of columns, or an error that names what has changed."""
    table = store.runs()
    stored = store.attributes()["identity"]
    for difference in _differences(stored, identity(study), widen=widen):
        raise _refusal(store, difference)
    if not np.array_equal(table.times, study.clock.times):
        now, then = _described(study.clock.times), _described(table.times)
        raise _refusal(store, f"simulator.times: the campaign has {now}, but the store has {then}")
    return study.ordered_like(table.parameters, list(table.outputs))


def _refusal(store: Store, difference: str) -> InputError:
    return InputError(
        f"{difference}. The runs in {store.path.name} belong to another campaign and cannot be "
        'mixed in. Undo the change, or name a new store, as in store = "other.zarr".'
    )


def _differences(old: Mapping[str, Any], new: Mapping[str, Any], *, widen: bool) -> Iterator[str]:
    if old["simulator"] != new["simulator"]:
        yield f"simulator: it is {new['simulator']}, but in the store it is {old['simulator']}"
    for key, table in (("parameters", "parameters"), ("simulator.outputs", "outputs")):
        if old[table].keys() != new[table].keys():
            yield (
                f"{key}: the campaign has {', '.join(new[table])}, "
                f"but the store has {', '.join(old[table])}"
            )
    for table in ("outputs", "fixed"):
        for name in sorted(old[table].keys() | new[table].keys()):
            then, now = (each[table].get(name, "not set") for each in (old, new))
            if then != now:
                yield f"simulator.{table}.{name}: it is {now}, but in the store it is {then}"
    for name, now in new["parameters"].items():
        then = old["parameters"][name]
        if then["integer"] != now["integer"]:
            yield f"parameters.{name}.integer: it is not what it is in the store"
        wider = now["low"] <= then["low"] and then["high"] <= now["high"]
        if then != now and not (wider and widen):
            change = (
                f"parameters.{name}: the range is {now['low']:g} to {now['high']:g}, but in the "
                f"store it is {then['low']:g} to {then['high']:g}"
            )
            if wider:
                raise InputError(
                    f"{change}. To keep the stored runs and go on in the wider range, do trajecta "
                    'run --widen. To start afresh, name a new store, as in store = "other.zarr".'
                )
            yield change


def _described(times: Array) -> str:
    shown = [f"{time:g}" for time in times]
    return ", ".join(shown if len(shown) <= 6 else [*shown[:3], "...", shown[-1]])
