"""Whether SLURM would take a job, asked without queueing it."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

from trajecta.cluster.errors import ClusterInputError
from trajecta.cluster.slurm import commands
from trajecta.cluster.slurm.replies import NoAnswer, NoRoom, SlurmError
from trajecta.cluster.units import clock_seconds, parse_walltime

_IN_SERVICE = re.compile(r"(idle|mixed|allocated|completing|planned)[+~#-]?")


@dataclass(frozen=True)
class Rehearsed:
    walltime: str
    script: str
    verdict: str
    """A sentence or two for the user."""


def acceptable(
    script_for: Callable[[str], str], walltimes: Collection[str], *, flexible: bool, table: str
) -> Iterator[Rehearsed]:
    """The job with each time limit that SLURM would take, longest first.

    If ``flexible``, the queues' own shorter limits are tried too. With none to give, it raises
    ClusterInputError and blames ``table``.
    """
    rows = commands.cluster_table("%R", "%l")
    limits = {queue: seconds for queue, text in rows if (seconds := clock_seconds(text))}
    tried = {clock_seconds(text) or 0 for text in walltimes}
    if flexible:
        tried |= {limit for limit in limits.values() if limit < max(tried)}
    refusals = []
    for seconds in sorted(tried, reverse=True):
        walltime = parse_walltime(f"{seconds}s")
        script = script_for(walltime)
        try:
            verdict = _verdict(script, seconds, limits)
        except NoAnswer:
            raise
        except SlurmError as error:
            refusals.append(error)
        else:
            yield Rehearsed(walltime, script, verdict)
    if len(refusals) == len(tried):
        raise refused(refusals[-1], table=table)


def refused(error: SlurmError, *, table: str) -> ClusterInputError:
    said = str(error).lower()
    if "accounting/qos" in said:
        fix = "Fit walltime, cores and memory to the limits of your account and QOS."
    elif "account" in said:
        fix = "Check account, and that it may use this queue."
    elif "partition" in said or "time limit" in said:
        rows = commands.cluster_table("%R", "%l")
        queues = dict.fromkeys(f"{queue} (up to {limit})" for queue, limit in rows)
        fix = f"Check queue and walltime. The queues are {', '.join(queues)}."
    elif "memory" in said or "node configuration" in said or "processors" in said:
        fix = 'Ask for fewer cores or less memory, or leave memory out with skip = ["--mem"].'
    else:
        fix = "Check the directives against your site's rules."
    return ClusterInputError(f"{table}: SLURM rejects the job: {error}. {fix}")


def _verdict(script: str, seconds: int, limits: dict[str, int]) -> str:
    try:
        said = commands.dry_run(script)
    except NoRoom as error:
        return f"SLURM has no room for it now, and Trajecta would wait: {error}"
    except SlurmError as error:
        # It says the same of a job that no node could ever run as of one whose nodes are drained.
        states = commands.cluster_table("%T") if "node configuration" in str(error) else []
        if "Memory specification" in str(error) or all(_IN_SERVICE.fullmatch(s) for (s,) in states):
            raise
        return f"No node in service could run it now, and some are out of service: {error}"
    _check_time_limit(script, said, seconds, limits)
    return f"sbatch --test-only accepts it. {said}"


def _check_time_limit(script: str, said: str, seconds: int, limits: dict[str, int]) -> None:
    """By default SLURM accepts a job that is too long for its partition, and never starts it."""
    chosen = re.search(r" in partition (\S+)", said)
    timed = re.search(r"^#SBATCH -t ", script, re.MULTILINE)
    # A QOS or a reservation may lift the limit, and of several queues another may do. Then only
    # the queued job's reason for waiting can tell.
    unsure = r"^#SBATCH .*(--qos|-q |--reservation|--time|(-p|--partition)[ =]\S+,)"
    if re.search(unsure, script, re.MULTILINE) or "SBATCH_QOS" in os.environ:
        return
    if chosen and timed and seconds > limits.get(chosen[1], seconds):
        raise SlurmError(f"its time limit is above that of partition {chosen[1]}")
