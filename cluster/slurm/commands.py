"""SLURM's commands, each with a time limit."""

from __future__ import annotations

import hashlib
import os
import re
import subprocess
from collections.abc import Collection
from pathlib import Path

from trajecta.cluster.errors import ClusterInputError
from trajecta.cluster.slurm import replies
from trajecta.cluster.slurm.replies import Queue

ANSWER_SECONDS = 90
_FINDS_THE_CONTROLLER = {"SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT", "SLURM_CLUSTERS"}
# Inside a job, SLURM_* describes that job and would leak into the new ones. The next three would
# hide jobs from us, or have scancel ask a question. The rest win over a script's own lines.
_WITHHELD = re.compile(
    r"(SLURM|SRUN|SQUEUE|SINFO|SCANCEL)_.*|"
    r"SBATCH_(ARRAY_INX|WAIT|OUTPUT|ERROR|OPEN_MODE|CLUSTERS|REQUEUE|NO_REQUEUE|SIGNAL)"
)


def job_name(directory: Path, role: str) -> str:
    """A name that is safe in a script, and that no campaign with another work folder has."""
    label = re.sub(r"[^A-Za-z0-9_]+", "_", directory.name.split(".")[0])[:24]
    digest = hashlib.sha256(os.fsencode(directory.resolve())).hexdigest()[:10]
    return f"trajecta-{label}-{digest}-{role}"


def dry_run(script: str) -> str:
    """What sbatch says of a script without queueing it."""
    return _run("sbatch", "--test-only", script=script).stderr.strip()


def submit(script: str, *options: str, name: str) -> str | None:
    """Queue a script, and return the job's id if the reply gives it."""
    # On the command line, the name wins over SBATCH_JOB_NAME and a site's default directives.
    said = _run("sbatch", "--parsable", f"--job-name={name}", *options, script=script)
    return replies.read_job_id(said.stdout)


def queue(name: str) -> Queue:
    """The user's jobs of this name, with those that ended in the last few minutes."""
    everything = ("--noheader", "--all", "--array", "--states=all")
    own = (f"--user={os.getuid()}", f"--name={name}")
    said = _run("squeue", *everything, *own, f"--format={replies.QUEUE_FORMAT}")
    return replies.read_queue(said.stdout)


def cancel(ids: Collection[str]) -> None:
    """Never by name, which a successor's jobs share. An id that has ended is no error."""
    if ids:
        _run("scancel", "--quiet", *ids)


def requeue(id_: str) -> None:
    _run("scontrol", "requeue", id_)


def cluster_table(*fields: str, by_node: bool = False) -> list[list[str]]:
    """The lines of sinfo that have these fields, such as ``%R``. Empty if it fails."""
    try:
        layout = ["--Node"] * by_node + [f"--format={'|'.join(fields)}|"]
        said = _run("sinfo", "--noheader", "--all", *layout).stdout
    except (replies.SlurmError, ClusterInputError):
        return []
    rows = ([cell.strip() for cell in line.split("|")[:-1]] for line in said.splitlines())
    return [row for row in rows if len(row) == len(fields)]


def _run(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    environment = {
        key: value
        for key, value in os.environ.items()
        if key in _FINDS_THE_CONTROLLER or not _WITHHELD.fullmatch(key)
    }
    if "SBATCH_CLUSTERS" in os.environ:  # so that squeue and scancel look where the jobs go
        environment["SLURM_CLUSTERS"] = os.environ["SBATCH_CLUSTERS"]
    try:
        done = subprocess.run(
            command,
            input=script,
            capture_output=True,
            text=True,
            errors="surrogateescape",
            env=environment,
            timeout=ANSWER_SECONDS,
            start_new_session=True,  # Ctrl-C must not cut a submission or a cancellation short
        )
    except FileNotFoundError:
        raise ClusterInputError(
            "cluster: SLURM's commands (sbatch, squeue, scancel) are not on the PATH. Run this on "
            'a login node, or use `trajecta run` with kind = "local" to work on this machine.'
        ) from None
    except subprocess.TimeoutExpired as error:
        # sbatch itself keeps trying for two minutes while the controller's table of jobs is full.
        so_far = _one_line((error.stderr or b"").decode(errors="replace"))
        silence = f"{command[0]} did not answer within {ANSWER_SECONDS} s"
        raise replies.failure(f"{so_far}; {silence}".removeprefix("; ")) from None
    except OSError as error:  # A crowded login node can refuse a new process.
        raise replies.NoAnswer(f"{command[0]} could not start: {error.strerror}") from None
    if done.returncode:
        said = _one_line(done.stderr)
        raise replies.failure(said or f"{command[0]} ended with status {done.returncode}")
    return done


def _one_line(text: str) -> str:
    return "; ".join(dict.fromkeys(text.strip().splitlines()))
