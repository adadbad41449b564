"""What programs may rely on. A line of public_surface.txt is never removed or changed.

After adding to the surface, list the addition: python -m tests.test_public_surface
"""

import dataclasses
import inspect
import re
import typing
from importlib import import_module
from pathlib import Path

import typer
from pydantic import BaseModel

from trajecta.cluster import KINDS
from trajecta.emulators.search import Search
from trajecta.pipeline import Campaign
from trajecta.pipeline.calibration.method import method_class
from trajecta.pipeline.campaign import CampaignTables
from trajecta.pipeline.cli import app
from trajecta.pipeline.config.settings import CampaignSettings
from trajecta.pipeline.examples import example_names
from trajecta.pipeline.methods import METHODS
from trajecta.pipeline.report.exporting import all_tables
from trajecta.pipeline.results.status import CampaignStatus
from trajecta.simulators import BUILTINS, builtin

PINNED = Path(__file__).with_name("public_surface.txt")
PUBLIC_MODULES = [
    "trajecta.pipeline",
    "trajecta.pipeline.methods",
    "trajecta.pipeline.report.figures",
    "trajecta.simulators",
]
SHOWN_IN_THE_DOCS = {
    "trajecta.emulators.crn": ["NEW_SEED", "Runs"],
    "trajecta.emulators.sampling": ["Gamma", "Target", "TargetDensity", "sample"],
    "trajecta.emulators.search": ["ObservedSeries", "Search", "Target"],
    "trajecta.simulators.models.grid_sir": ["cells"],
}


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        if not command.hidden:
            yield from (f"command {name} {flag}" for each in command.params for flag in each.opts)
    yield from (f"command init {name}" for name in example_names())
    yield from (f"command export --what {name}" for name in all_tables())
    yield from (
        f"command status --json {field.name}" for field in dataclasses.fields(CampaignStatus)
    )


def keys(path, annotation):
    if typing.get_origin(annotation) is typing.Literal:
        yield from (f"key {path} = {choice}" for choice in typing.get_args(annotation))
    elif inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            key = f"{path}.{field.alias or name}".removeprefix(".")
            yield f"key {key}"
            if key not in ("method", "cluster"):
                yield from keys(key, field.annotation)
    else:
        path += ".*" * (typing.get_origin(annotation) is dict)
        for argument in typing.get_args(annotation):
            yield from keys(path, argument)


def arguments(name, function):
    yield f"python {name}"
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name != "self":
            position = f" at {place}" if each.kind is each.POSITIONAL_OR_KEYWORD else ""
            optional = "" if each.default is each.empty else ", optional"
            yield f"python {name}({each.name}{position}{optional})"


def python_names():
    everything = {module: import_module(module).__all__ for module in PUBLIC_MODULES}
    for module, names in (everything | SHOWN_IN_THE_DOCS).items():
        for name in names:
            thing, full = getattr(import_module(module), name), f"{module}.{name}"
            plain = inspect.isfunction(thing) or dataclasses.is_dataclass(thing)
            plain = plain or thing in (Campaign, Search)
            yield from arguments(full, thing) if plain else [f"python {full}"]
            for member in vars(thing) if inspect.isclass(thing) else ():
                if not member.startswith("_"):
                    value = getattr(thing, member)
                    label = f"{full}.{member}"
                    yield from arguments(label, value) if callable(value) else [f"python {label}"]


def surface():
    lines = {*commands(), *keys("", CampaignSettings), *python_names()}
    for name in METHODS:
        lines.update(keys(f"method[{name}]", method_class(name).Settings))
    for name, settings in KINDS.items():
        lines.update(keys(f"cluster[{name}]", settings))
    for name in BUILTINS:
        lines.update(f"model {name} takes {each}" for each in builtin(name).parameters)
        lines.update(f"model {name} gives {each}" for each in builtin(name).offered)
    return lines


def test_nothing_that_was_offered_is_gone():
    assert not set(PINNED.read_text().splitlines()) - surface()


def public_callables():
    everything = {module: import_module(module).__all__ for module in PUBLIC_MODULES}
    for module, names in (everything | SHOWN_IN_THE_DOCS).items():
        for thing in (getattr(import_module(module), name) for name in names):
            if inspect.isfunction(thing) or inspect.isclass(thing):
                yield thing
            members = vars(thing) if inspect.isclass(thing) else ()
            methods = (getattr(thing, name, None) for name in members if not name.startswith("_"))
            yield from filter(callable, methods)


def test_everything_public_has_a_docstring_that_names_its_arguments():
    lacking = []
    for thing in public_callables():
        text = inspect.getdoc(thing) or ""
        takes = inspect.isroutine(thing) or dataclasses.is_dataclass(thing) or thing is Campaign
        wanted = set(inspect.signature(thing).parameters) - {"self"} if takes else set()
        invented = text.startswith(f"{thing.__name__}(")  # as dataclasses does
        if not text or invented or wanted - set(re.findall(r"\w+", text)):
            lacking.append(thing.__qualname__)
    assert not lacking


def test_a_campaigns_typed_keywords_are_the_files_keys():
    assert CampaignTables.__annotations__.keys() == CampaignSettings.model_fields.keys()


def test_everything_offered_is_listed():
    assert not surface() - set(PINNED.read_text().splitlines()), __doc__


if __name__ == "__main__":
    listed = PINNED.read_text().splitlines() if PINNED.exists() else []
    PINNED.write_text("".join(f"{line}\n" for line in sorted(surface().union(listed))))
