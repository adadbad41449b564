"""How a figure says where it goes in the report. This imports no Matplotlib."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

from trajecta.pipeline.results.view import Results

Draw = TypeVar("Draw", bound=Callable[..., object])
Heading = Literal[
    "Runs and data",
    "Forecast",
    "Parameters",
    "How the model responds",
    "Emulator checks",
    "Workers and failures",
]
Repeat = tuple[str, Callable[[Results], Sequence[object]]]

_ARGUMENTS = {
    "store": "The store's path. One that lacks what is shown raises `InputError`.",
    "output": "The output to show. By default, the first or all of those with data.",
    "parameters": "The parameters to show. By default, the six that are most constrained.",
    "summary": "A name from ``method.summaries``. By default, the first.",
    "target": "A target's name. By default, the last.",
    "wave": "The wave, counted from 1. None is the last.",
}


@dataclass(frozen=True)
class Exhibit:
    section: Heading
    title: str
    caption: str
    each: Repeat | None
    last: bool


def exhibit(
    section: Heading, title: str, caption: str, *, each: Repeat | None = None, last: bool = False
) -> Callable[[Draw], Draw]:
    """A decorator for a function from a store's results to a `matplotlib.figure.Figure`.

    Args:
        section: The report's section. A method's figures open it, unless they are ``last``.
        title: The heading above the figure.
        caption: The text below it.
        each: A keyword of the function, and the values for each of which it is drawn.
    """

    def declare(draw: Draw) -> Draw:
        vars(draw)["exhibit"] = Exhibit(section, title, caption, each, last)
        return documented(draw)

    return declare


def documented(draw: Draw) -> Draw:
    """Complete a figure's docstring with the arguments, which mean the same in all of them."""
    names = [name for name in inspect.signature(draw).parameters if name in _ARGUMENTS]
    arguments = "".join(f"    {name}: {_ARGUMENTS[name]}\n" for name in names)
    draw.__doc__ = (
        f"{inspect.getdoc(draw)}\n\nArgs:\n{arguments}\nReturns:\n    A Matplotlib figure."
    )
    return draw
