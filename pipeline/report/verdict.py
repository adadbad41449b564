"""What a reader needs first: whether the campaign worked, and what to be wary of."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from trajecta.pipeline.core.text import counted
from trajecta.pipeline.forecast.scoring import verdicts
from trajecta.pipeline.forecast.stored import FEW_TRAJECTORIES, basis_of
from trajecta.pipeline.results import status_text
from trajecta.pipeline.results.status import CampaignStatus
from trajecta.pipeline.results.view import Results

Tone = Literal["good", "caution", "bad"]


@dataclass(frozen=True)
class Verdict:
    tone: Tone
    headline: str
    lines: list[str]
    warnings: list[str]


def verdict(results: Results, status: CampaignStatus) -> Verdict:
    # A live driver publishes its figures a little behind its runs.
    if results.comparison:
        done = len(results.done)
        status = replace(status, done=done, scored=done, **results.matching.figures())
    warnings = list(dict.fromkeys(_warnings(results, status)))
    tone, headline = _outcome(results, status)
    if status.state != "finished":
        state = "Still running" if status.state == "running" else "Unfinished"
        tone, headline = (
            "caution",
            f"{state}, at {status.done:,} of {status.total:,} runs. {headline}",
        )
    elif tone == "good" and warnings:
        tone = "caution"
    return Verdict(tone, headline, list(_lines(results, status)), warnings)


def _outcome(results: Results, status: CampaignStatus) -> tuple[Tone, str]:
    store = results.store
    if not len(results.done):
        return "bad", "No run has given a result."
    if results.judged_by_matches:
        count = len(results.distinct_matches)
        if not count:
            return "bad", "No run matches the data."
        found = f"{count:,} distinct {'trajectory matches' if count == 1 else 'trajectories match'}"
        if count < FEW_TRAJECTORIES:
            return "caution", f"Only {found} the data."
        return "good", f"{found} the data."
    if status.state != "finished":
        return "caution", "Results of an earlier run of the campaign may be shown."
    if store.attributes("posterior").get("method") == results.method:
        posterior = store.open("posterior")
        if all(each.attrs.get("converged", True) for each in posterior.values()):
            return "good", "The model is calibrated, and the chains have converged."
        return "bad", "The chains have not converged, so the posterior cannot be relied on."
    history = store.load("history") if results.method == "history" else None
    if history is not None and history.sizes.get("target"):
        if not (volume := float(history["volume"][-1])):
            return "bad", "No setting of the parameters meets the targets."
        return "good", f"{100 * volume:.3g}% of the parameter space is not ruled out."
    return "good", f"{counted(status.done, 'run')} of the model, with no calibration to data."


def _lines(results: Results, status: CampaignStatus) -> Iterator[str]:
    yield from status_text.summary(replace(status, failures=[])).splitlines()
    if results.store.has("forecast"):
        yield from results.forecast.sentences()
    if (backtest := results.store.load("backtest")) is not None:
        yield from (f"Backtest of {text}" for text in verdicts(backtest.to_dataframe()))


def _warnings(results: Results, status: CampaignStatus) -> Iterator[str]:
    findings, store = status.findings or {}, results.store
    yield from findings.get("warnings", [])
    if status.failed:
        yield (
            f"{counted(status.failed, 'run')} failed. If failure depends on the parameters or on "
            "the size of the outbreak, the results are biased."
        )
    if forecast := store.attributes("forecast"):
        if forecast["basis"] != basis_of(results.runs, results.method, results.comparison):
            yield (
                "The forecast may be out of date: it rests on other runs, data or settings than "
                "the rest of this report. Do trajecta run, and then trajecta forecast."
            )
        yield from forecast["warnings"]
    yield from store.attributes("backtest").get("warnings", [])
    yield from findings.get("notices", [])
