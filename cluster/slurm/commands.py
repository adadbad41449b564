"""sbatch, squeue and scancel, each with a time limit."""

from __future__ import annotations

import hashlib
import os
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

from trajecta.cluster.errors import ClusterError, ClusterInputError
from trajecta.cluster.units import clock_seconds

ANSWER_SECONDS = 90
_ENDED = {
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "REVOKED",
    "TIMEOUT",
}
_FINDS_THE_CONTROLLER = {"SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT"}
_OUTAGE = re.compile(r"unable to contact|timed out|temporarily|did not answer", re.IGNORECASE)


class SlurmError(ClusterError):
    """A SLURM command failed, which a while later it may not."""


@dataclass(frozen=True)
class Listing:
    """A job's line in squeue. Times are seconds, or None where there is no limit."""

    state: str
    time_left: int | None
    time_limit: int | None
    wait_status: int
    start: str
    reason: str

    @property
    def ended(self) -> bool:
        return self.state in _ENDED

    @property
    def live(self) -> bool:
        return not self.ended and self.state != "COMPLETING"


def job_name(directory: Path, role: str) -> str:
    """A name that is safe in a script, and that no campaign with another work folder has."""
    label = re.sub(r"[^A-Za-z0-9_]+", "_", directory.name.split(".")[0])[:24]
    digest = hashlib.sha256(os.fsencode(directory.resolve())).hexdigest()[:10]
    return f"trajecta-{label}-{digest}-{role}"


def _run(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    # Inside a job, SLURM_* describes that job and would leak into the new ones. The others would
    # hide jobs from us, or have scancel ask a question.
    environment = {
        key: value
        for key, value in os.environ.items()
        if key in _FINDS_THE_CONTROLLER or not key.startswith(("SLURM_", "SQUEUE_", "SCANCEL_"))
    }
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
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{command[0]} did not answer within {ANSWER_SECONDS} s") from None
    if done.returncode:
        said = "; ".join(done.stderr.strip().splitlines())
        raise SlurmError(said or f"{command[0]} ended with status {done.returncode}")
    return done


def verdict(script: str, *, table: str) -> str:
    """What sbatch says of a script without queueing it. A refusal is blamed on ``table``."""
    try:
        return _run("sbatch", "--test-only", script=script).stderr.strip()
    except SlurmError as error:
        if _OUTAGE.search(str(error)):
            raise
        raise ClusterInputError(f"{table}: SLURM rejects the job: {error}. {_fix(error)}") from None


def _fix(error: SlurmError) -> str:
    said = str(error).lower()
    if "account" in said:
        return "Check account, and that it may use this queue."
    if "partition" in said or "time limit" in said:
        queues = _run("sinfo", "--noheader", "--format=%R (up to %l)").stdout.splitlines()
        return f"Check queue and walltime. The queues are {', '.join(dict.fromkeys(queues))}."
    if "memory" in said or "node configuration" in said or "processors" in said:
        return 'Ask for fewer cores or less memory, or leave memory out with skip = ["--mem"].'
    return "Check the directives against your site's rules."


def submit(script: str, *options: str, name: str) -> str:
    """Queue a script and return the job's id."""
    # On the command line, the name wins over SBATCH_JOB_NAME and a site's default directives.
    said = _run("sbatch", "--parsable", f"--job-name={name}", *options, script=script).stdout
    found = re.findall(r"^(?:Submitted batch job )?(\d+)\b", said, re.MULTILINE)
    if not found:
        raise SlurmError(f"sbatch gave no job id: {said.strip()}")
    return str(found[-1])


def jobs(name: str) -> dict[str, Listing]:
    """The user's jobs of this name by id, with those that ended in the last few minutes."""
    fields = ("jobid", "state", "timeleft", "timelimit", "exit_code", "starttime")
    columns = ",".join(f"{field}:32" for field in fields) + ",reason:200"
    said = _run("squeue", "--noheader", "--all", "--states=all", f"--Format={columns}", *_own(name))
    listings = {}
    for line in said.stdout.splitlines():
        words = line.strip().split(maxsplit=len(fields))
        if len(words) > len(fields) and words[0].isdigit():
            job, state, left, limit, status, start, reason = words
            listings[job] = Listing(
                state, clock_seconds(left), clock_seconds(limit), int(status), start, reason
            )
    return listings


def cancel(name: str, *ids: str) -> None:
    """Cancel these jobs, or with no ids all the user's jobs of this name."""
    _run("scancel", "--quiet", *(ids or _own(name)))


def node_hosts() -> set[str]:
    return set(_run("sinfo", "--noheader", "--Node", "--format=%n").stdout.split())


def _own(name: str) -> tuple[str, str]:
    return f"--user={os.getuid()}", f"--name={name}"
