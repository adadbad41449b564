"""Keeps the asked-for jobs in the queue, and says why when that cannot be done.

Most of what happens is learnt from the Dask scheduler, at no cost to SLURM. squeue is asked, once
for all jobs, soon after a change and then ever more rarely.
"""

from __future__ import annotations

import math
import os
import re
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from trajecta.cluster.errors import ClusterError, ClusterInputError, log_ending
from trajecta.cluster.pool import Pool
from trajecta.cluster.roster import Roll, Roster
from trajecta.cluster.slurm import commands
from trajecta.cluster.slurm.commands import Listing, SlurmError
from trajecta.cluster.slurm.settings import SlurmSettings

SHORTEST_PAUSE, LONGEST_PAUSE = 5.0, 60.0
LONGEST_BACKOFF = 300.0
SUBMISSIONS_AT_ONCE = 10
FAILED_ROUNDS = 3
OUTAGE_SECONDS = 1800

_NEVER_STARTS = re.compile(
    r"Partition(Time|Node)Limit|PartitionConfig|BadConstraints|Invalid(Account|QOS)|"
    r"(Account|QOS)NotAllowed|DependencyNeverSatisfied|(QOS|Assoc)(Max\w+Per(Job|Node)|Min)"
)
_REASONS = {
    "None": "not yet considered",
    "Priority": "other jobs come first",
    "Resources": "waiting for nodes to come free",
    "BeginTime": "their start time has not come",
    "JobHeldUser": "until scontrol release",
    "JobHeldAdmin": "held by an administrator",
}


@dataclass
class Job:
    """One of our jobs. Times are on the monotonic clock."""

    listing: Listing | None = None
    deadline: float = math.inf
    empty_since: float | None = None
    draining: bool = False
    leaving: bool = False


class Supervisor:
    def __init__(
        self,
        pool: Pool,
        roster: Roster,
        *,
        script: str,
        name: str,
        settings: SlurmSettings,
        logs: Path,
    ) -> None:
        self._pool = pool
        self._script = script
        self._name = name
        self._wanted = settings.jobs
        self._cores = settings.cores
        self._logs = logs
        self._start_timeout = settings.start_timeout
        self._roster = roster
        self._roll: Roll = pool.client.sync(self._roster.call)
        self._jobs: dict[str, Job] = {}
        self._asked_at = time.monotonic()
        self._pause = SHORTEST_PAUSE
        self._submit_after = 0.0
        self._backoff = 0.0
        self._failed_rounds = 0
        self._last_failure = ("", "")  # the job's id, and what became of it
        self._complaint = ""
        self._last_hope = time.monotonic()

    def tend(self) -> str:
        """Do what is due, and return why workers are awaited."""
        self._call_roll()
        self._drain()
        try:
            if time.monotonic() >= self._asked_at + self._pause:
                self._read_queue()
            self._give_up_if_hopeless()
            self._top_up()
        except SlurmError as error:
            self._complaint = str(error)
            self._submit_after = time.monotonic() + max(self._pause, 30)
        return self._note()

    def _call_roll(self) -> None:
        before, self._roll = self._roll, self._pool.client.sync(self._roster.call)
        staffed = {member.crew for member in self._roll.members}
        if staffed != {member.crew for member in before.members}:
            self._pause = SHORTEST_PAUSE
        if self._roll.crews_seen != before.crews_seen:
            self._backoff = 0
        if self._roll.tasks_finished > before.tasks_finished:
            self._failed_rounds = 0
        for crew in staffed & self._jobs.keys():
            self._jobs[crew].empty_since = None

    def _drain(self) -> None:
        for member in self._roll.members:
            job = self._jobs.get(member.crew)
            if member.draining or not (job and job.listing and job.listing.time_limit):
                continue
            left = job.deadline - time.monotonic()
            if self._roll.due_to_drain(member, time_left=left, lifetime=job.listing.time_limit):
                job.draining = True
                self._pool.client.sync(self._roster.drain, member.address)
        # Any sooner, and a successor would use up its own time while it waited for work.
        staff = Counter(member.crew for member in self._roll.members)
        for id_, job in self._jobs.items():
            job.leaving |= job.draining and staff[id_] <= self._cores // 2

    def _read_queue(self) -> None:
        self._asked_at = time.monotonic()
        self._pause = min(2 * self._pause, LONGEST_PAUSE)
        listings = commands.jobs(self._name)
        if any(listing.live for listing in listings.values()):
            self._last_hope = self._asked_at
        if self._missing() <= 0:
            self._complaint = ""
        # An sbatch that timed out may still have queued its job.
        unwanted = [id_ for id_, job in listings.items() if job.live and id_ not in self._jobs]
        failures = {}
        for id_, job in list(self._jobs.items()):
            listing = listings.get(id_)
            if listing is None or listing.ended:
                del self._jobs[id_]
                failures[id_] = self._failure(id_, listing)
            elif self._stalled(id_, job, listing):
                del self._jobs[id_]
                unwanted.append(id_)
                if id_ not in self._roll.crews_seen:
                    failures[id_] = f"brought no worker within {self._start_timeout:g} s"
            else:
                self._update(job, listing)
        self._count([(id_, failure) for id_, failure in failures.items() if failure])
        if unwanted:
            commands.cancel(self._name, *unwanted)

    def _update(self, job: Job, listing: Listing) -> None:
        job.listing = listing
        job.leaving |= not listing.live
        if listing.state == "RUNNING":
            self._pool.lifetime = listing.time_limit  # a site may have changed it
            job.deadline = self._asked_at + (listing.time_left or 0)

    def _stalled(self, id_: str, job: Job, listing: Listing) -> bool:
        """Whether the job has long held a node with no worker: a hung import, or a frozen node."""
        staffed = any(member.crew == id_ for member in self._roll.members)
        if staffed or listing.state not in ("RUNNING", "SUSPENDED", "STOPPED"):
            job.empty_since = None
            return False
        job.empty_since = job.empty_since or self._asked_at
        return self._asked_at - job.empty_since > self._start_timeout

    def _failure(self, id_: str, listing: Listing | None) -> str:
        """What was wrong with a job that has ended, or nothing if it was ended from outside."""
        state = listing.state if listing else "gone"
        if id_ in self._roll.crews_seen:
            gave_up = listing and os.WEXITSTATUS(listing.wait_status) == 1
            return "could not keep its workers running" if gave_up else ""
        if state in ("CANCELLED", "PREEMPTED"):
            return ""
        return f"ended ({state}) before a worker connected"

    def _count(self, failures: list[tuple[str, str]]) -> None:
        # Jobs that fail together count once, or one bad node would end a large campaign.
        if failures:
            self._last_failure = failures[-1]
            self._failed_rounds += 1
            self._submit_after = time.monotonic() + self._backoff
            self._backoff = min(2 * self._backoff + SHORTEST_PAUSE, LONGEST_BACKOFF)

    def _give_up_if_hopeless(self) -> None:
        if self._roll.members:
            self._last_hope = time.monotonic()
            return
        if self._failed_rounds >= FAILED_ROUNDS:
            id_, failure = self._last_failure
            raise ClusterError(
                f"The workers' jobs failed {self._failed_rounds} times in a row. The last, job "
                f"{id_}, {failure}. {log_ending(self._log(id_))}"
            )
        pending = self._pending()
        barred = [listing for listing in pending if _NEVER_STARTS.match(listing.reason)]
        if barred and len(barred) == len(self._jobs):
            raise ClusterInputError(
                f"cluster: SLURM will never start the workers' jobs: {barred[0].reason}. Change "
                "queue, account, walltime, cores or memory to fit your site's limits."
            )
        if self._complaint and time.monotonic() - self._last_hope > OUTAGE_SECONDS:
            raise ClusterError(
                f"SLURM has failed for {OUTAGE_SECONDS // 60} minutes: {self._complaint}"
            )

    def _top_up(self) -> None:
        if time.monotonic() < self._submit_after:
            return
        for _ in range(min(self._missing(), SUBMISSIONS_AT_ONCE)):
            self._jobs[commands.submit(self._script, name=self._name)] = Job()
            self._complaint = ""
            self._pause = SHORTEST_PAUSE

    def _missing(self) -> int:
        return self._wanted - sum(not job.leaving for job in self._jobs.values())

    def _pending(self) -> list[Listing]:
        listings = (job.listing for job in self._jobs.values())
        return [listing for listing in listings if listing and listing.state == "PENDING"]

    def _log(self, id_: str) -> Path:
        return self._logs / f"worker-{id_}.log"

    def _note(self) -> str:
        notes = [f"SLURM: {self._complaint}"] if self._complaint else []
        if self._failed_rounds:
            id_, failure = self._last_failure
            notes.append(f"job {id_} {failure}, see {self._log(id_)}")
        seen = self._roll.crews_seen
        awaited = [job.listing for id_, job in self._jobs.items() if id_ not in seen]
        return "; ".join([*notes, *_waiting(awaited)])


def _waiting(awaited: list[Listing | None]) -> list[str]:
    """Phrases on the jobs that have brought no worker yet."""

    def doing(listing: Listing | None) -> str:
        if listing is None:
            return "submitted"
        if listing.state != "PENDING":
            return "starting"
        meaning = f", {_REASONS[listing.reason]}" if listing.reason in _REASONS else ""
        return f"pending: {listing.reason}{meaning}"

    counts = Counter(doing(listing) for listing in awaited)
    phrases = [f"{count} job{'s' * (count > 1)} {what}" for what, count in counts.items()]
    starts = [job.start for job in awaited if job and job.state == "PENDING" and "T" in job.start]
    if starts:
        phrases.append(f"SLURM expects a start at {min(starts)[:16].replace('T', ' ')}")
    return phrases
