"""Job scripts."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path

from trajecta.cluster.errors import ClusterInputError
from trajecta.cluster.slurm.request import Request
from trajecta.cluster.slurm.site import read_site
from trajecta.cluster.units import MIB


def render(
    request: Request,
    commands: Sequence[str],
    *,
    name: str,
    log: Path,
    directives: Sequence[str],
    tasks: int = 1,
    gpus: int = 0,
) -> str:
    """A script for one node, whose ``request.cores`` are divided among ``tasks``.

    In the file name of ``log``, %j stands for the job's id.
    """
    assert request.memory is not None and request.cores is not None
    site, theirs = read_site(), " ".join(request.directives or ())
    skip: set[str] = set(request.skip or ())
    if re.search(r"--mem-per-[cg]pu", theirs):  # sbatch takes only one kind of memory limit
        skip.add("--mem")
    if re.search(r"--gres[= ]\S*gpu|--gpus|(^| )-G", theirs):  # as for a type of GPU
        skip.add("--gres")
    standard = {
        "--partition": request.queue and f"-p {request.queue}",
        "--account": request.account and f"-A {request.account}",
        "--nodes": tasks > 1 and "--nodes=1",
        "--ntasks": f"-n {tasks}",
        "--cpus-per-task": f"--cpus-per-task={request.cores // tasks}",
        "--mem": f"--mem={math.ceil(request.memory / MIB)}M",
        "--time": f"-t {request.walltime}",
        "--gres": gpus and f"--gres=gpu:{gpus}",
    }
    kept = [
        line
        for option, line in standard.items()
        if line and option not in skip and not any(text in line for text in site.skipped)
    ]
    header = [
        f"-J {name}",
        *kept,
        f'--output="{_escaped(log)}"',
        *directives,
        *(request.directives or ()),
    ]
    lines = [site.shebang, "", *(f"#SBATCH {line}" for line in header), ""]
    return "\n".join([*lines, *(request.prologue or ()), *commands, ""])


def log_pattern(log: Path) -> str:
    """The path as sbatch takes it, with any % in its folder standing for itself."""
    folder = str(log.parent)
    if "\\" in folder or not folder.isprintable():
        raise ClusterInputError(
            f"store: SLURM cannot write logs under {folder!r}, because of a backslash or a control "
            "character in that path. Put the store somewhere else."
        )
    return f"{folder.replace('%', '%%')}/{log.name}"


def _escaped(log: Path) -> str:
    return log_pattern(log).replace('"', '\\"')
