"""The campaign page's headline and tables, as HTML. A model's errors are text, never markup."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from pathlib import Path

from trajecta.pipeline.core.text import timespan
from trajecta.pipeline.results.status import CampaignStatus

_CELL = "text-align:left;vertical-align:top;padding:3px 18px 3px 0;white-space:pre-wrap"


def headline(status: CampaignStatus) -> str:
    driver = status.driver or {}
    figures = {
        "runs done": f"{status.done:,} of {status.total:,}",
        "failed": f"{status.failed:,}",
        "workers": f"{driver.get('workers', 0):,}",
    }
    if status.median_run_seconds is not None:
        figures["median run"] = timespan(status.median_run_seconds)
    if status.best_distance is not None:
        figures["best distance"] = f"{status.best_distance:.3g}"
        figures["matches"] = f"{status.matches:,}"
    tiles = "".join(
        f'<div><div style="font-size:22px">{value}</div><div style="color:#555">{name}</div></div>'
        for name, value in figures.items()
    )
    title = f"{Path(status.store).stem}: {status.method} with {status.simulator}"
    return (
        f'<h2 style="margin:0 0 8px">{escape(title)}</h2>'
        f'<div style="display:flex;flex-wrap:wrap;gap:4px 44px">{tiles}</div>'
        f'<progress style="width:100%;margin-top:8px" value="{status.done}" '
        f'max="{max(status.total, 1)}"></progress>'
        f"<div>{escape(driver.get('note', ''))}</div>"
    )


def failures(status: CampaignStatus) -> str:
    rows = [(each.count, each.first_run, each.error) for each in status.failures]
    return _table("Failures", ("runs", "first", "error"), rows)


def stragglers(status: CampaignStatus) -> str:
    rows = [
        (each.run, timespan(each.seconds), each.worker, "running" if each.running else "ended")
        for each in status.stragglers
    ]
    return _table("Stragglers", ("run", "time", "worker", "state"), rows)


def _table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        inner = "".join(f'<{tag} style="{_CELL}">{escape(str(cell))}</{tag}>' for cell in cells)
        return f"<tr>{inner}</tr>"

    body = line("th", header) + "".join(line("td", cells) for cells in rows)
    return f'<h3 style="margin:0 0 4px">{title}</h3>' + (
        f"<table>{body}</table>" if rows else "None."
    )
