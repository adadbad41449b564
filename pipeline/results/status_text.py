"""A campaign's status in words: for ``trajecta status``, and at the end of ``trajecta run``."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from pathlib import Path

from trajecta.pipeline.core.text import counted, timespan
from trajecta.pipeline.results.status import CampaignStatus


def summary(status: CampaignStatus) -> str:
    """What was found."""
    tally = [f"{status.done:,} of {counted(status.total, 'run')} done"]
    tally += [f"{status.failed:,} failed"] if status.failed else []
    lines = [
        f"{status.state.capitalize()}: {status.method} on {status.simulator}, {', '.join(tally)}."
    ]
    judged = status.best_distance is not None and status.judged_by_matches
    if judged and status.matches is not None:
        limits = {f"{tolerance:.3g}" for tolerance in status.tolerances.values()}
        within = f"distance {limits.pop()}" if len(limits) == 1 else "the tolerances"
        best = f"{status.best_distance:.3g} (run {status.best_run})"
        if len(set(status.tolerances.values())) > 1:
            times = (status.best_distance or 0) / max(status.tolerances.values())
            best = f"{times:.3g} times its tolerance (run {status.best_run})"
        if len(status.noisy) == len(status.tolerances):
            within = "the data's noise"
            if len(status.noisy) == 1:
                limit = status.tolerances[status.noisy[0]]
                best += f", in sds of the noise; a match is within {limit:.3g}"
        if status.scored < status.done:
            within += f" in the first {counted(status.scored, 'run')}"
        lines.append(
            f"{counted(status.matches, 'match')} within {within}, from "
            f"{counted(status.distinct_seeds or 0, 'distinct seed')}. "
            f"Best distance {best}."
        )
    lines += (status.findings or {}).get("lines", [])
    for failure in status.failures:
        error = failure.error.replace("\n", "\n    ")
        lines.append(
            f"{counted(failure.count, 'run')} failed, first run {failure.first_run}: {error}"
        )
    return "\n".join(lines)


def details(status: CampaignStatus) -> Iterator[str]:
    """How the work is going."""
    if driver := status.driver:
        note = f" ({driver['note']})" if driver.get("note") else ""
        workers = counted(driver.get("workers", 0), "worker")
        yield f"Driver: process {driver['pid']} on {driver['host']}, with {workers}{note}."
        for label in ("dashboard", "tunnel"):
            if driver.get(label):
                yield f"{label.capitalize()}: {driver[label]}"
    if status.workers and status.median_run_seconds is not None:
        busy = sum(each.busy_seconds for each in status.workers)
        present = sum(
            each.busy_seconds / each.busy_share for each in status.workers if each.busy_share
        )
        yield (
            f"A run takes {timespan(status.median_run_seconds)} (median). "
            f"{counted(len(status.workers), 'worker')} simulated for {timespan(busy)} in all, "
            f"busy {busy / present if present else 1:.0%} of the time."
        )
    for slow in status.stragglers:
        verb = "has been running for" if slow.running else "took"
        yield f"Straggler: run {slow.run} {verb} {timespan(slow.seconds)} on {slow.worker}."
    findings = status.findings or {}
    for text in dict.fromkeys([*findings.get("notices", []), *findings.get("warnings", [])]):
        yield f"Warning: {text}"
    if status.last_driver:
        yield status.last_driver
    if status.state == "stopped":
        yield "Run the campaign again to carry on from here."


def next_steps(status: CampaignStatus, *, file: Path | None) -> str:
    """Commands worth running next. A method's own may hold ``{store}`` and ``{file}``."""
    steps = list((status.findings or {}).get("next_steps", []))
    matched = status.matches and status.judged_by_matches
    if matched:
        steps.insert(0, "trajecta export {store} --what matches   # the matching runs")
    steps.append("trajecta report {store}   # the verdict and the figures, as one HTML file")
    if matched and status.simulator != "imported runs":
        steps.append("trajecta forecast {file}   # look ahead, under any [scenarios]")
    if status.failed and status.simulator != "imported runs":
        steps.append("trajecta run {file} --retry-failed   # once the cause is mended")
    if file is None:
        return f"The store is {status.store}."
    paths = {"{store}": _nearby(Path(status.store)), "{file}": _nearby(file)}
    for mark, path in paths.items():
        steps = [step.replace(mark, path) for step in steps]
    return "\n  ".join([f"The store is {paths['{store}']}. Next:", *steps])


def _nearby(path: Path) -> str:
    inside = path.is_relative_to(Path.cwd())
    return shlex.quote(str(path.relative_to(Path.cwd()) if inside else path))
