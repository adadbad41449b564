"""Keeps the asked-for jobs in the queue, and says why when that cannot be done.

Most of what happens is learnt from the Dask scheduler, at no cost to SLURM. squeue is asked, once
for all jobs, soon after a change and then ever more rarely.
"""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

from trajecta.cluster.errors import ClusterError, ClusterInputError, log_ending
from trajecta.cluster.pool import Pool, Tenure
from trajecta.cluster.roster import Roll, Roster
from trajecta.cluster.slurm import commands, rehearsal
from trajecta.cluster.slurm.replies import Listing, NoAnswer, NoRoom, Queue, SlurmError
from trajecta.cluster.slurm.settings import JobSettings
from trajecta.cluster.slurm.submitter import Submitter

SHORTEST_PAUSE, LONGEST_PAUSE = 5.0, 60.0
LONGEST_BACKOFF = 300.0
FAILED_ROUNDS = 3
FEWEST_MINUTES = 5
# With no worker and no word from SLURM: when the store is given up, and when the campaign is.
CUT_OFF_SECONDS, OUTAGE_SECONDS = 45, 1800
# When squeue cannot be read, a job whose workers have all left for this long has ended.
DESERTED_SECONDS = 20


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
        submitter: Submitter,
        *,
        settings: JobSettings,
        tenure: Tenure,
    ) -> None:
        self._pool = pool
        self._roster = roster
        self._submitter = submitter
        self._settings = settings
        self._tenure = tenure
        self._roll: Roll = pool.client.sync(self._roster.call)
        self._jobs: dict[str, Job] = {}
        self._listed: set[str] = set()
        self._asked_at = -math.inf
        self._pause = SHORTEST_PAUSE
        self._submit_after = 0.0
        self._backoff = 0.0
        self._accepted = False
        self._failed_rounds = 0
        self._last_failure = ("", "")  # the job's id, and what became of it
        self._complaint = ""
        self._last_answer = self._last_hope = self._began = self._submitted_at = time.monotonic()

    def tend(self) -> str:
        """Do what is due, and return why workers are awaited."""
        self._call_roll()
        self._drain()
        for step in (self._read_queue, self._top_up):
            try:
                step()
            except SlurmError as error:
                self._complaint = str(error)
                if isinstance(error, NoRoom):
                    self._complaint = f"waiting for room: {error}"
                    self._last_hope = time.monotonic()
                if step == self._top_up or isinstance(error, NoAnswer):
                    self._submit_after = time.monotonic() + max(self._pause, 3 * SHORTEST_PAUSE)
        self._give_up_if_hopeless()
        return self._note()

    def dismiss(self) -> None:
        """Cancel the jobs and see them go. Should SLURM be down, they end with the scheduler."""
        spared = self._pool.spared.union(
            self._pool.finishing if self._tenure.handing_over() else ()
        )
        # Whatever `verify` raises, the caller hears of elsewhere.
        with suppress(Exception):
            commands.cancel(_by_array(self._jobs.keys() - spared, spared))
            for pause in (0.3, 1, 2, 4):
                time.sleep(pause)
                queue = commands.queue(self._submitter.name)
                self._tenure.verify()
                commands.cancel(set(queue.live) - spared)
                if all(job.ended or id_ in spared for id_, job in queue.jobs.items()):
                    return

    def _call_roll(self) -> None:
        before, self._roll = self._roll, self._pool.client.sync(self._roster.call)
        if self._roll.staff.keys() != before.staff.keys():
            self._pause = SHORTEST_PAUSE
        for id_ in self._roll.jobs_seen - before.jobs_seen:
            self._backoff = 0
            self._adopt(id_)
            if (job := self._jobs.get(id_)) and job.deadline == math.inf:
                job.deadline = time.monotonic() + (self._pool.lifetime or math.inf)
        if self._roll.tasks_finished > before.tasks_finished:
            self._failed_rounds = 0
        for id_ in self._roll.staff.keys() & self._jobs.keys():
            self._jobs[id_].empty_since = None

    def _adopt(self, id_: str) -> None:
        if self._submitter.unnamed and id_ not in self._jobs:
            self._submitter.unnamed -= 1
            self._jobs[id_] = Job()

    def _drain(self) -> None:
        lifetime, now = self._pool.lifetime, time.monotonic()
        for member in self._roll.members:
            job = self._jobs.get(member.job)
            if member.draining or not (job and lifetime):
                continue
            if self._roll.due_to_drain(member, time_left=job.deadline - now, lifetime=lifetime):
                job.draining = True
                self._pool.client.sync(self._roster.drain, member.address)
        # Any sooner, and a successor would use up its own time while it waited for work.
        half = self._settings.workers_per_job // 2
        for id_, job in self._jobs.items():
            job.leaving |= job.draining and self._roll.staff[id_] <= half

    def _read_queue(self) -> None:
        if time.monotonic() < self._asked_at + self._pause:
            return
        self._asked_at = time.monotonic()
        self._pause = min(2 * self._pause, LONGEST_PAUSE)
        queue = commands.queue(self._submitter.name)
        self._last_answer = time.monotonic()
        self._tenure.verify()
        if queue.live or queue.unread:
            self._last_hope = self._asked_at
        if self._missing() <= 0:
            self._complaint = queue.unread and f'cannot read squeue\'s line "{queue.unread}"'
        for id_ in queue.jobs.keys() - self._listed - self._pool.finishing:
            self._adopt(id_)
        self._listed |= queue.jobs.keys()
        self._forget_unlisted(queue)
        self._count(self._drop_ended(queue))
        self._shorten_jobs()
        # These are an earlier driver's, or ours that will bring no worker.
        commands.cancel(set(queue.live) - self._jobs.keys() - self._pool.finishing)

    def _forget_unlisted(self, queue: Queue) -> None:
        """Jobs known only by hearsay. If a line was not read they may exist, but not for ever."""
        now = time.monotonic()
        if not queue.unread or now > self._submitted_at + self._settings.start_timeout:
            self._submitter.unnamed = 0
        unsure = queue.unread and now < self._began + (self._pool.lifetime or 0)
        unlisted = self._pool.finishing - queue.jobs.keys() if unsure else frozenset()
        self._pool.finishing = unlisted | self._pool.finishing.intersection(queue.live)

    def _drop_ended(self, queue: Queue) -> list[tuple[str, str]]:
        """Bring each job up to date, and give the failures."""
        failures = []
        for id_, job in list(self._jobs.items()):
            listing, seen = queue.jobs.get(id_), id_ in self._roll.jobs_seen
            if listing is None and (queue.unread or id_ in self._roll.staff):
                if not (seen and self._empty_for(id_, job) > DESERTED_SECONDS):
                    continue
            elif listing is None or listing.ended:
                failures.append((id_, _failure(listing, seen=seen)))
            elif listing.state not in ("RUNNING", "SUSPENDED", "STOPPED"):
                job.listing, job.empty_since = listing, None
                job.leaving |= not listing.live
                continue
            elif self._empty_for(id_, job) <= self._settings.start_timeout:
                self._note_running(job, listing)
                continue
            elif not seen:  # It has long held a node with no worker: a hung import, say.
                failures.append(
                    (id_, f"brought no worker within {self._settings.start_timeout:g} s")
                )
            del self._jobs[id_]
        return [(id_, failure) for id_, failure in failures if failure]

    def _shorten_jobs(self) -> None:
        """Halve our default time limit if it is above a QOS's, which only a queued job reveals."""
        barred = [id_ for id_, job in self._jobs.items() if job.listing and job.listing.too_long]
        minutes = int(self._pool.lifetime or 0) // 120
        if (
            barred
            and minutes >= FEWEST_MINUTES
            and "walltime" not in self._settings.model_fields_set
        ):
            self._submitter.minutes, self._pool.lifetime = minutes, 60 * minutes
            for id_ in barred:
                del self._jobs[id_]

    def _note_running(self, job: Job, listing: Listing) -> None:
        job.listing = listing
        if listing.state == "RUNNING" and listing.time_left is not None:
            self._pool.lifetime = listing.time_limit or self._pool.lifetime  # as the site set it
            job.deadline = self._asked_at + listing.time_left
        elif listing.state == "RUNNING" and listing.time_limit is None:
            job.deadline = math.inf
        if not self._roll.jobs_seen:  # If no job can work, that should be known soon.
            self._pause = SHORTEST_PAUSE

    def _empty_for(self, id_: str, job: Job) -> float:
        if id_ in self._roll.staff:
            return 0.0
        job.empty_since = job.empty_since or self._asked_at
        return self._asked_at - job.empty_since

    def _count(self, failures: list[tuple[str, str]]) -> None:
        # Jobs that fail together count once, or one bad node would end a large campaign.
        if failures:
            self._last_failure = failures[-1]
            self._failed_rounds += 1
            self._submit_after = time.monotonic() + self._backoff
            self._backoff = min(2 * self._backoff + SHORTEST_PAUSE, LONGEST_BACKOFF)

    def _give_up_if_hopeless(self) -> None:
        now = time.monotonic()
        if self._roll.members:
            self._last_hope = now
        unheard = self._asked_at - max(self._last_answer, self._last_hope)
        self._pool.cut_off = self._complaint if unheard > CUT_OFF_SECONDS else ""
        if self._roll.members:
            return
        if self._failed_rounds >= FAILED_ROUNDS:
            id_, failure = self._last_failure
            raise ClusterError(
                f"The workers' jobs failed {self._failed_rounds} times in a row. The last, job "
                f"{id_}, {failure}. {log_ending(self._submitter.log(id_))}"
            )
        barred = [j.listing for j in self._jobs.values() if j.listing and j.listing.never_starts]
        if barred and len(barred) == len(self._jobs):
            raise ClusterInputError(
                f"cluster: SLURM will never start the workers' jobs: {barred[0].reason}. Change "
                "queue, account, walltime, cores or memory to fit your site's limits."
            )
        if self._complaint and now - self._last_hope > OUTAGE_SECONDS:
            raise ClusterError(
                f"SLURM has failed for {OUTAGE_SECONDS // 60} minutes: {self._complaint}"
            )

    def _top_up(self) -> None:
        hopeless = self._failed_rounds >= FAILED_ROUNDS and not self._roll.members
        if self._missing() <= 0 or time.monotonic() < self._submit_after or hopeless:
            return
        self._tenure.verify()
        self._submitted_at = time.monotonic()
        try:
            for id_ in self._submitter.submit(self._missing()):
                self._jobs[id_] = Job()
                self._accepted, self._complaint, self._pause = True, "", SHORTEST_PAUSE
        except SlurmError as error:
            if self._accepted or isinstance(error, NoAnswer | NoRoom) or self._pool.finishing:
                raise
            raise rehearsal.refused(error, table="cluster") from None

    def _missing(self) -> int:
        present = sum(not job.leaving for job in self._jobs.values()) + self._submitter.unnamed
        return self._settings.jobs - present

    def _note(self) -> str:
        notes = [f"SLURM: {self._complaint}"] if self._complaint else []
        if self._failed_rounds:
            id_, failure = self._last_failure
            notes.append(f"job {id_} {failure}, see {self._submitter.log(id_)}")
        seen = self._roll.jobs_seen
        awaited = [job.listing for id_, job in self._jobs.items() if id_ not in seen]
        return "; ".join([*notes, *_waiting(awaited)])


def _failure(listing: Listing | None, *, seen: bool) -> str:
    """What was wrong with a job that has ended, or nothing if it was ended from outside."""
    state = listing.state if listing else "gone"
    if seen:
        return "could not keep its workers running" if state == "FAILED" else ""
    if state in ("CANCELLED", "PREEMPTED", "NODE_FAIL"):
        return ""
    return f"ended ({state}) before a worker connected"


def _by_array(ids: Collection[str], spared: Collection[str]) -> set[str]:
    """The ids, with a whole array's in place of its tasks' unless one of those is spared."""
    partly = {id_.partition("_")[0] for id_ in spared}
    return {id_ if id_.partition("_")[0] in partly else id_.partition("_")[0] for id_ in ids}


def _waiting(awaited: list[Listing | None]) -> list[str]:
    """Phrases on the jobs that have brought no worker yet."""

    def doing(listing: Listing | None) -> str:
        if listing is None:
            return "submitted"
        return f"pending: {listing.why_pending}" if listing.state == "PENDING" else "starting"

    counts = Counter(doing(listing) for listing in awaited)
    phrases = [f"{count} job{'s' * (count > 1)} {what}" for what, count in counts.items()]
    starts = [job.start for job in awaited if job and job.state == "PENDING" and "T" in job.start]
    if starts:
        phrases.append(f"SLURM expects a start at {min(starts)[:16].replace('T', ' ')}")
    return phrases
