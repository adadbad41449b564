"""Job scripts: dask-jobqueue's header and prologue, with a command of ours, safely quoted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dask_jobqueue.slurm import SLURMJob

from trajecta.cluster.errors import ClusterInputError
from trajecta.cluster.slurm.request import Request
from trajecta.cluster.units import MIB

# dask-jobqueue skips every line that contains the text, and "-t" is in "--cpus-per-task".
_LINE_OF = {
    "--mem": "#SBATCH --mem=",
    "--time": "#SBATCH -t ",
    "--cpus-per-task": "#SBATCH --cpus-per-task=",
    "--ntasks": "#SBATCH -n ",
}


class CommandJob(SLURMJob):
    """Runs ``command`` in place of ``dask worker``, whose arguments would go unquoted."""

    def __init__(self, *args: Any, command: str = "", **options: Any) -> None:
        SLURMJob.__init__(self, *args, **options)
        self._command_template = command


def job_options(
    request: Request, *, name: str, log: Path, directives: Sequence[str]
) -> dict[str, Any]:
    """The options of a job that writes to ``log``, in whose file name %j stands for the job id."""
    assert request.memory is not None
    return {
        "job_name": name,
        "queue": request.queue,
        "account": request.account,
        "cores": request.cores,
        "processes": 1,
        "memory": request.memory,
        "job_mem": f"{math.ceil(request.memory / MIB)}M",  # left alone, rounded up to whole GiB
        "walltime": request.walltime,
        "job_script_prologue": list(request.prologue or ()),
        "job_directives_skip": [_LINE_OF[option] for option in request.skip or ()],
        "job_extra_directives": [_output(log), *directives, *(request.directives or ())],
    }


def _output(log: Path) -> str:
    folder = str(log.parent)
    if "\\" in folder or not folder.isprintable():
        raise ClusterInputError(
            f"store: SLURM cannot write logs under {folder!r}, because of a backslash or a control "
            "character in that path. Put the store somewhere else."
        )
    escaped = folder.replace("%", "%%").replace('"', '\\"')
    return f'--output="{escaped}/{log.name}"'


def render(options: dict[str, Any], command: Sequence[str]) -> str:
    """The script that runs the shell lines in ``command``."""
    return str(SLURMJob.job_script(CommandJob(command="\n".join(command), **options)))
