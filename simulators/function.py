"""A user's own model as a Python function, ``run(params, seed, times) -> {output: values}``."""

from __future__ import annotations

import contextlib
import functools
import importlib
import importlib.machinery
import inspect
import re
import sys
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

from trajecta.simulators.base import Array, Change, Kind, Reseed, SimulatorError, hint
from trajecta.simulators.digest import digest_of
from trajecta.simulators.sources import Sources, gather, locate


@dataclass(frozen=True, kw_only=True, eq=False)
class FunctionSimulator:
    """Build one with `from_reference` or `from_callable`."""

    name: str
    outputs: Mapping[str, Kind]
    branches: bool
    digest: str
    function: Callable[..., Mapping[str, Array]] = field(repr=False)

    def validate(self, params: Mapping[str, float], times: Array) -> None:
        """Only a run can tell which parameters and times a function accepts."""

    def __call__(
        self,
        params: Mapping[str, float],
        seed: int,
        times: Array,
        *,
        reseed: Reseed | None = None,
        changes: Sequence[Change] = (),
    ) -> Mapping[str, Array]:
        if self.branches:
            return self.function(params, seed, times, reseed=reseed, changes=tuple(changes))
        if reseed is not None or changes:
            raise SimulatorError(
                f"{self.name} cannot switch seed or change parameters part-way. "
                "Give it the keyword arguments reseed and changes."
            )
        return self.function(params, seed, times)


@dataclass(frozen=True, eq=False)
class UserFunction:
    name: str
    digest: str
    loaded: Callable[..., Any]
    portable: Callable[..., Any]
    """The same function, in a form that can be sent to workers."""

    def simulator(self, outputs: Mapping[str, Kind]) -> FunctionSimulator:
        return FunctionSimulator(
            name=self.name,
            outputs=dict(outputs),
            branches=_branches(self.name, self.loaded),
            digest=self.digest,
            function=self.portable,
        )


def from_callable(function: Callable[..., Any], outputs: Mapping[str, Kind]) -> FunctionSimulator:
    """A simulator from a function in hand, as in a notebook."""
    return _in_hand(function).simulator(outputs)


def from_reference(
    reference: str, outputs: Mapping[str, Kind], *, directory: Path
) -> FunctionSimulator:
    """A simulator from ``"model.py:run"`` or ``"package.module:run"``. Imports the module."""
    return _referred_to(reference, directory).simulator(outputs)


def user_function(given: str | Callable[..., Any], directory: Path) -> UserFunction:
    """Any function of the user's, in hand or named as for `from_reference`."""
    return _referred_to(given, directory) if isinstance(given, str) else _in_hand(given)


def _in_hand(function: Callable[..., Any]) -> UserFunction:
    name = getattr(function, "__name__", type(function).__name__)
    # Under multiprocessing a script goes by this name, which workers cannot import.
    if (script := sys.modules["__main__"]).__name__ == "__mp_main__":
        cloudpickle.register_pickle_by_value(script)
    try:
        # The pickle holds whatever the function captures, which its source does not show.
        pickled = cloudpickle.dumps(function)
    except Exception as error:
        raise SimulatorError(
            f"{name} cannot be sent to workers ({error}). "
            "Open files and connections inside the function."
        ) from None
    return UserFunction(name, digest_of(pickled, _module_text(function)), function, function)


def _referred_to(reference: str, directory: Path) -> UserFunction:
    place, _, attribute = reference.rpartition(":")
    is_module = all(part.isidentifier() for part in place.split("."))
    if not (attribute.isidentifier() and (place.endswith(".py") or is_module)):
        raise SimulatorError(
            f'"{reference}" must name a file or module and a function in it, '
            'as in "model.py:run" or "package.module:run".'
        )
    directory = directory.resolve()
    if place.endswith(".py"):
        path = directory / Path(place).expanduser()
        if not path.is_file():
            raise SimulatorError(f"there is no file {path}.")
        module = _module_name(path)
        imported = _Imported(module, attribute, gather(module, path, path.parent))
        place = path.name
    else:
        local = locate(place, directory)
        imported = _Imported(place, attribute, gather(place, local, directory) if local else None)
    function = _load(place, imported)
    digest = imported.sources.digest if imported.sources else _installed_digest(place)
    return UserFunction(f"{place}:{attribute}", digest, function, imported)


def _module_name(path: Path) -> str:
    """The file's own name, unless that would hide a library, as random.py would.

    Caches such as Numba's record the name, and the user may import the same file by hand.
    """
    if path.stem.isidentifier() and locate(path.stem, path.parent) == path:
        others = [entry for entry in sys.path if Path(entry).resolve() != path.parent.resolve()]
        found = importlib.machinery.PathFinder.find_spec(path.stem, others)
        if found is None or found.origin is None:
            return path.stem
    return "trajecta_model_" + re.sub(r"\W", "_", path.stem)


@dataclass(frozen=True, eq=False)
class _Imported:
    """A function that is imported where it is first called, rather than pickled."""

    module: str
    attribute: str
    sources: Sources | None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Imported, (self.module, self.attribute, self.sources)

    @functools.cached_property
    def namespace(self) -> Any:
        if self.sources is not None:
            self.sources.activate()
        return importlib.import_module(self.module)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if self.sources is not None:
            self.sources.activate()  # The function may import as it runs.
        return getattr(self.namespace, self.attribute)(*arguments, **options)


def _load(place: str, imported: _Imported) -> Callable[..., Any]:
    try:
        namespace = vars(imported.namespace)
    except (Exception, SystemExit) as error:
        files = {str(s.path) for s in imported.sources.modules.values()} if imported.sources else ()
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in files]
        where = f" at {Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else ""
        raise SimulatorError(
            f"importing {place} failed{where}: {type(error).__name__}: {error}"
        ) from error
    function: Callable[..., Any] | None = namespace.get(imported.attribute)
    if not callable(function):
        functions = [name for name, value in namespace.items() if inspect.isfunction(value)]
        raise SimulatorError(
            f'{place} has no function "{imported.attribute}". {hint(imported.attribute, functions)}'
        )
    return function


def _branches(name: str, function: Callable[..., Any]) -> bool:
    """Whether a function names both keywords. One that cannot be called at all is refused."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # A compiled extension may not say.
        return False
    branches = {"reseed", "changes"} <= signature.parameters.keys()
    try:
        signature.bind({}, 0, [], **({"reseed": None, "changes": ()} if branches else {}))
    except TypeError:
        raise SimulatorError(
            f"{name} must take (params, seed, times), but it takes {signature}."
        ) from None
    return branches


def _module_text(function: Callable[..., Any]) -> str:
    """The source of an importable function's module, which a pickle only refers to."""
    module = inspect.getmodule(getattr(function, "func", function))
    if module is not None and module.__name__ != "__main__":
        with contextlib.suppress(OSError, TypeError):
            return inspect.getsource(module)
    return ""


def _installed_digest(name: str) -> str:
    """A hash of an installed module and of what it imports from its own package."""
    file = Path(importlib.import_module(name).__file__ or "")
    if file.suffix != ".py":
        return digest_of(file.read_bytes() if file.is_file() else name)
    root = file.parents[name.count(".") + (file.name == "__init__.py")]
    return gather(name, file, root, only=name.partition(".")[0]).digest
