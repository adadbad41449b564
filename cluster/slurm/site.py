"""What a site or a user has already said of SLURM jobs, in dask-jobqueue's ``jobqueue.yaml``."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, get_args

from pydantic import ValidationError

from trajecta.cluster.slurm.request import Request, Skippable, as_directive

# Each of our keys, and the file's names for it, of which the first that is set counts.
_KEYS = {
    "queue": ("queue",),
    "account": ("account", "project"),
    "cores": ("cores", "job-cpu"),
    "memory": ("job-mem", "memory"),
    "walltime": ("walltime",),
    "prologue": ("job-script-prologue", "env-extra"),
    "directives": ("job-extra-directives", "job-extra"),
    "interface": ("interface",),
    "python": ("python",),
}
_WHY_NOT = {
    "name": "jobs are named after their store",
    "log-directory": "logs go to STORE.work/logs",
    "processes": "each run has a worker process of its own",
    "shared-temp-directory": "keys go to STORE.work/keys",
    "scheduler-options": "set cluster.dashboard and cluster.interface",
}


@dataclass(frozen=True)
class Site:
    keys: dict[str, Any] = field(default_factory=dict)
    """Under the names that [cluster] has for them."""
    shebang: str = "#!/usr/bin/env bash"
    skipped: tuple[str, ...] = ()
    """A line of the standard header is left out if it holds any of these."""
    unused: tuple[str, ...] = ()
    """Each key that has no effect, with the reason."""


def read_site() -> Site:
    given = _configured()
    keys: dict[str, Any] = {}
    unused: list[str] = []
    for ours, names in _KEYS.items():
        for name in filter(given.__contains__, names):
            value = given.pop(name)
            if ours == "directives":
                value = _usable_directives(name, value, unused)
            elif name == "job-mem" and re.fullmatch(r"\d+", str(value)):
                value = f"{value}M"
            try:
                if ours in Request.model_fields:
                    value = getattr(Request.model_validate({ours: value}), ours)
            except ValidationError as error:
                unused.append(f"{name} ({error.errors()[0]['msg'].removeprefix('Value error, ')})")
                continue
            if keys.setdefault(ours, value) != value:
                unused.append(f"{name} ({names[0]} is used)")
    if scratch := given.pop("local-directory", None):
        lines = (f'export TMPDIR="{scratch}"', 'mkdir -p "$TMPDIR"')
        keys["prologue"] = (*keys.get("prologue", ()), *lines)
    skipped = _as_list(given.pop("job-directives-skip", [])) + _as_list(
        given.pop("header-skip", [])
    )
    if ours_too := [each for each in get_args(Skippable) if each in skipped]:
        keys["skip"] = tuple(ours_too)
    shebang = given.pop("shebang", Site.shebang)
    unused += [
        f"{name} ({_WHY_NOT.get(name, 'Trajecta starts its own workers')})" for name in given
    ]
    return Site(keys, shebang, tuple(skipped), tuple(unused))


def _configured() -> dict[str, Any]:
    """The keys under ``jobqueue.slurm``, less the defaults that importing dask-jobqueue adds."""
    import dask.config

    def section(config: Mapping[str, Any]) -> dict[str, Any]:
        found = dask.config.get("jobqueue.slurm", None, config=dict(config)) or {}
        return {name.replace("_", "-"): value for name, value in found.items() if value}

    defaults = section(dask.config.merge(*dask.config.defaults))
    in_code = {k: v for k, v in section(dask.config.config).items() if v != defaults.get(k)}
    return section(dask.config.collect(dask.config.paths)) | in_code


def _usable_directives(name: str, given: Any, unused: list[str]) -> list[str]:
    usable = []
    for text in _as_list(given):
        try:
            usable.append(as_directive(text))
        except ValueError:
            unused.append(f'"{text}" in {name} (Trajecta could not follow such a job)')
    return usable


def _as_list(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else [str(each) for each in value]
