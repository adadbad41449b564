"""What a reader needs first: whether the campaign worked, and what to be wary of."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from trajecta.pipeline.calibration.method import Verdict, method_class
from trajecta.pipeline.core.text import counted
from trajecta.pipeline.forecast.scoring import verdicts
from trajecta.pipeline.forecast.stored import Forecast
from trajecta.pipeline.results import status_text
from trajecta.pipeline.results.status import CampaignStatus
from trajecta.pipeline.results.view import NoResults, Results


def verdict(results: Results, status: CampaignStatus) -> Verdict:
    # A live driver publishes its figures a little behind its runs.
    if results.comparison:
        done = len(results.done)
        status = replace(status, done=done, scored=done, **results.matching.figures())
    warnings = list(dict.fromkeys(_warnings(results, status)))
    outcome = _outcome(results, status)
    tone, headline = outcome.tone, outcome.headline
    if status.state != "finished":
        state = "Still running" if status.state == "running" else "Unfinished"
        tone, headline = (
            "caution",
            f"{state}, at {status.done:,} of {status.total:,} runs. {headline}",
        )
    elif tone == "good" and warnings:
        tone = "caution"
    return Verdict(tone, headline, list(_lines(results, status)), warnings)


def _outcome(results: Results, status: CampaignStatus) -> Verdict:
    if not len(results.done):
        return Verdict("bad", "No run has given a result.")
    if status.state == "finished" or results.judged_by_matches:
        with contextlib.suppress(NoResults):
            return method_class(results.method).verdict(results)
    return Verdict("caution", "Results of an earlier run of the campaign may be shown.")


def _lines(results: Results, status: CampaignStatus) -> Iterator[str]:
    yield from status_text.summary(replace(status, failures=[])).splitlines()
    if results.store.has("forecast"):
        yield from Forecast.of(results).sentences()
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
        if results.change_since("forecast"):
            yield (
                "The forecast may be out of date: it rests on other runs, data or settings than "
                "the rest of this report. Do trajecta run, and then trajecta forecast."
            )
        yield from forecast["warnings"]
    yield from store.attributes("backtest").get("warnings", [])
    yield from findings.get("notices", [])
