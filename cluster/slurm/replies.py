"""What SLURM's replies mean, from 22.05 on.

Sites wrap its commands and versions reword them, so only what is known to be final is taken as
final. An unknown state is a live job, and an unknown reason for waiting is one that will pass.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

from trajecta.cluster.errors import ClusterError
from trajecta.cluster.units import clock_seconds

# These fields have kept their form. The exit code has not, and is not needed.
QUEUE_FORMAT = "%i|%T|%L|%l|%S|%r"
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
_NEVER_STARTS = re.compile(
    r"PartitionTimeLimit|PartitionConfig|BadConstraints|Invalid(Account|QOS)|MaxMemPerLimit|"
    r"(Account|QOS)NotAllowed|DependencyNeverSatisfied|(QOS|Assoc)(Max\w+Per(Job|Node)|Min)|"
    r".* permitted to use this partition"
)
_TOO_LONG = re.compile(r"PartitionTimeLimit|PartitionConfig|WallDuration|MinutesPerJob")
_MEANINGS = {
    "None": "not yet considered",
    "Priority": "other jobs come first",
    "Resources": "waiting for nodes to come free",
    "BeginTime": "their start time has not come",
    "JobHeldUser": "until scontrol release",
    "JobHeldAdmin": "held by an administrator",
    "PartitionDown": "until the partition is up again",
}
_NO_ROOM = re.compile(
    r"SubmitJob|MaxJobCount|temporarily (unable|unavailable|disabled)|queue full|"
    r"unable to create job record|inactive or drain|down, drained|not available now",
    re.IGNORECASE,
)
_NO_ANSWER = re.compile(
    r"unable to contact|timed out|did not answer|zero bytes|standby|communication|"
    r"connection|protocol authentication|munge|unexpected message",
    re.IGNORECASE,
)


class SlurmError(ClusterError):
    """A SLURM command failed, which a while later it may not."""


class NoAnswer(SlurmError):
    """The controller was not reached, or its reply was lost: a job may yet have been queued."""


class NoRoom(SlurmError):
    """A quota is full, or the partition takes no jobs for now."""


def failure(said: str) -> SlurmError:
    """The kind of failure that a command's standard error tells of."""
    if _NO_ROOM.search(said):
        return NoRoom(said)
    return NoAnswer(said) if _NO_ANSWER.search(said) else SlurmError(said)


@dataclass(frozen=True)
class Listing:
    """A job's line in squeue. Times are seconds, or None where SLURM gives none."""

    state: str
    time_left: int | None
    time_limit: int | None
    start: str
    reason: str

    @property
    def ended(self) -> bool:
        return self.state in _ENDED

    @property
    def live(self) -> bool:
        return not self.ended and self.state not in ("COMPLETING", "STAGE_OUT")

    @property
    def never_starts(self) -> bool:
        return self.state == "PENDING" and bool(_NEVER_STARTS.match(self.reason))

    @property
    def too_long(self) -> bool:
        """Whether a shorter time limit might let it start. 22.05 at first says PartitionConfig."""
        return self.never_starts and bool(_TOO_LONG.search(self.reason))

    @property
    def why_pending(self) -> str:
        return ", ".join(filter(None, (self.reason, _MEANINGS.get(self.reason))))


@dataclass(frozen=True)
class Queue:
    """Jobs by id. If a line was ``unread``, a job that is not among them may still exist."""

    jobs: dict[str, Listing]
    unread: str = ""

    @property
    def live(self) -> list[str]:
        return [id_ for id_, job in self.jobs.items() if job.live]


def read_queue(said: str) -> Queue:
    """From squeue's lines in `QUEUE_FORMAT`, among which a site may print its own."""
    jobs, others = {}, []
    for line in filter(None, map(str.strip, said.splitlines())):
        fields = [field.strip() for field in line.split("|", 5)]
        if len(fields) == 6 and re.fullmatch(r"\d+([_+]\d+)?", fields[0]):
            id_, state, left, limit, start, reason = fields
            jobs[id_] = Listing(state, clock_seconds(left), clock_seconds(limit), start, reason)
        elif not line.startswith("CLUSTER:"):
            others.append(line)
    doubtful = [line for line in others if line[0].isdigit() or not jobs]
    return Queue(jobs, doubtful[0][:200] if doubtful else "")


def read_job_id(said: str) -> str | None:
    found = re.findall(r"^\s*(\d+)(?:;\S+)?\s*$|Submitted batch job (\d+)", said, re.MULTILINE)
    return "".join(found[-1]) if found else None
