"""``trajecta report``: one HTML file that needs nothing else, not even a script."""

from __future__ import annotations

import base64
import io
import json
import os
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib import resources
from pathlib import Path
from typing import get_args

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from trajecta.pipeline.calibration.method import method_class
from trajecta.pipeline.core.console import Console
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.plotting.exhibits import Exhibit, Heading
from trajecta.pipeline.report import figures
from trajecta.pipeline.report.tables import moment, tables
from trajecta.pipeline.report.verdict import verdict
from trajecta.pipeline.results.status import read_status
from trajecta.pipeline.results.view import NoResults, Results
from trajecta.pipeline.store.output import replacing

DOTS_PER_INCH = 150
PIXELS_PER_INCH = 100
MOST_REPEATS = 4
EVERY_METHODS = (
    figures.trajectories,
    figures.progress,
    figures.pareto_front,
    figures.forecast,
    figures.scenarios,
    figures.peaks,
    figures.backtest,
    figures.parameter_pairs,
    figures.grid_spread,
    figures.quantile_fans,
    figures.worker_use,
)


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
    """Write the report, as one HTML file.

    Args:
        store: The store's path.
        output: The file. By default, it is beside the store.

    Returns:
        The file's path.
    """
    results = Results(store)
    path = Path(output or results.store.path.resolve().with_suffix(".html"))
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"--output: {path} must be a file in a folder that exists.")
    page = render(results)
    with replacing(path) as aside:
        aside.write_text(page, encoding="utf-8", errors="replace")
    return path


def render(results: Results) -> str:
    status = read_status(results.store.path)
    all_tables = tables(results, status)
    own = method_class(results.method).figures()
    draws = sorted([*own, *EVERY_METHODS], key=lambda draw: _exhibit(draw).last)
    pictures = [
        (_exhibit(draw).section, each) for draw in draws for each in _pictures(results, draw)
    ]
    sections = [
        (
            heading,
            [picture for section, picture in pictures if section == heading],
            [table for table in all_tables if table.section == heading],
        )
        for heading in (*get_args(Heading), "Provenance")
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


def _exhibit(draw: Callable[..., Figure]) -> Exhibit:
    exhibit: Exhibit = vars(draw)["exhibit"]
    return exhibit


def _pictures(results: Results, draw: Callable[..., Figure]) -> Iterator[Picture]:
    exhibit = _exhibit(draw)
    variants: dict[str, dict[str, object]] = {exhibit.title: {}}
    if exhibit.each:
        key, values = exhibit.each
        variants = {f"{exhibit.title}: {v}": {key: v} for v in values(results)[:MOST_REPEATS]}
    for title, options in variants.items():
        try:
            yield _draw(partial(draw, results, **options), title, exhibit.caption)
        except NoResults:
            continue
        except Exception as error:
            # As when a live driver replaces the group. The rest still holds.
            reason = f"could not be drawn ({type(error).__name__}: {error})."
            Console().warn(f'The figure "{title}" {reason}')
            yield Picture(title, f"This figure {reason}")


def _draw(draw: Callable[[], Figure], title: str, caption: str) -> Picture:
    buffer = io.BytesIO()
    # The page must not depend on the user's matplotlibrc.
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = draw()
        figure.savefig(buffer, format="png", dpi=DOTS_PER_INCH)
    png = base64.b64encode(buffer.getvalue()).decode()
    return Picture(title, caption, png, round(figure.get_figwidth() * PIXELS_PER_INCH))
