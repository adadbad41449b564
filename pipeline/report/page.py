"""``trajecta report``: one HTML file that needs nothing else, not even a script."""

from __future__ import annotations

import base64
import io
import json
import os
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import jinja2
import matplotlib.style

from trajecta.pipeline.core.console import Console
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.report.contents import SECTIONS, Exhibit
from trajecta.pipeline.report.tables import moment, tables
from trajecta.pipeline.report.verdict import verdict
from trajecta.pipeline.results.status import read_status
from trajecta.pipeline.results.view import NothingToDraw, Results
from trajecta.pipeline.store.output import replacing

DOTS_PER_INCH = 150
PIXELS_PER_INCH = 100
MOST_REPEATS = 4


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    png: str = ""
    """In base 64. It is empty if the figure could not be drawn, and the caption then says why."""
    width: int = 0


def write_report(
    store: str | os.PathLike[str], output: str | os.PathLike[str] | None = None
) -> Path:
    """Write the report, by default beside the store, and give its path."""
    results = Results(store)
    path = Path(output or results.store.path.resolve().with_suffix(".html"))
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"--output: {path} must be a file in a folder that exists.")
    page = render(results)
    with replacing(path) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")
    return path


def render(results: Results) -> str:
    status = read_status(results.store.path)
    all_tables = tables(results, status)
    sections = [
        (
            heading,
            [picture for each in SECTIONS.get(heading, []) for picture in _pictures(results, each)],
            [table for table in all_tables if table.section == heading],
        )
        for heading in (*SECTIONS, "Provenance")
    ]
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(template).render(
        name=results.store.path.resolve().stem,
        status=status,
        verdict=verdict(results, status),
        sections=[section for section in sections if section[1] or section[2]],
        campaign=json.dumps(results.campaign, indent=2, ensure_ascii=False),
        written=moment(time.time()),
    )


def _pictures(results: Results, exhibit: Exhibit) -> Iterator[Picture]:
    variants: dict[str, dict[str, object]] = {exhibit.title: {}}
    if exhibit.repeated:
        key, values = exhibit.repeated
        variants = {f"{exhibit.title}: {v}": {key: v} for v in values(results)[:MOST_REPEATS]}
    for title, options in variants.items():
        try:
            yield _draw(results, exhibit, title, options)
        except NothingToDraw:
            continue
        except Exception as error:
            # As when a live driver replaces the group. The rest still holds.
            reason = f"could not be drawn ({type(error).__name__}: {error})."
            Console().warn(f'The figure "{title}" {reason}')
            yield Picture(title, f"This figure {reason}")


def _draw(results: Results, exhibit: Exhibit, title: str, options: dict[str, object]) -> Picture:
    buffer = io.BytesIO()
    # The page must not depend on the user's matplotlibrc.
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = exhibit.draw(results, **options)
        figure.savefig(buffer, format="png", dpi=DOTS_PER_INCH)
    png = base64.b64encode(buffer.getvalue()).decode()
    return Picture(title, exhibit.caption, png, round(figure.get_figwidth() * PIXELS_PER_INCH))
