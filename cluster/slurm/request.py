"""What a batch job asks SLURM for."""

from __future__ import annotations

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict

from trajecta.cluster.units import MIB, Bytes, Count, Walltime

MEMORY_PER_CORE = 2048 * MIB
_OURS = re.compile(
    r"(?:^|\s)(-[JoeaWM]|--(?:job-name|output|error|array|wait|wrap|clusters|test-only)(?=[=\s]|$))"
)


def _one_word(value: str) -> str:
    if not re.fullmatch(r"[\w.,@+:/-]+", value):
        raise ValueError(f'"{value}" is not a name that SLURM takes')
    return value


def as_directive(value: str) -> str:
    value = value.strip().removeprefix("#SBATCH").strip()
    if not value.startswith("-") or "\n" in value:
        raise ValueError(f'"{value}" is not one sbatch option, such as "--qos=long"')
    if ours := _OURS.search(value):
        raise ValueError(f"{ours[1]} would keep Trajecta from following its jobs. Remove it")
    return value


_listed = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
Name = Annotated[
    str,
    BeforeValidator(lambda value: str(value) if type(value) is int else value),
    AfterValidator(_one_word),
]
Words = Annotated[tuple[str, ...], BeforeValidator(lambda v: v.split() if type(v) is str else v)]
Directive = Annotated[str, AfterValidator(as_directive)]
Skippable = Literal["--mem", "--time", "--cpus-per-task", "--ntasks"]


class Request(BaseModel):
    """The keys that workers' jobs and the driver's have in common. None leaves the default."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    queue: Name | None = None
    account: Name | None = None
    cores: Count | None = None
    memory: Bytes | None = None
    walltime: Walltime | None = None
    prologue: Annotated[tuple[str, ...], _listed] | None = None
    directives: Annotated[tuple[Directive, ...], _listed] | None = None
    skip: Annotated[tuple[Skippable, ...], _listed] | None = None
