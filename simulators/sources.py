"""A user's model file and the modules beside it, carried as text.

Workers then need no shared file system, and an edit in mid-campaign cannot mix two versions.
"""

from __future__ import annotations

import ast
import importlib.abc
import importlib.machinery
import importlib.util
import linecache
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from trajecta.simulators.base import SimulatorError
from trajecta.simulators.digest import digest_of


@dataclass(frozen=True)
class SourceFile:
    path: Path
    text: str


@dataclass(frozen=True, eq=False)
class Sources(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Modules by name, and the importer that serves them."""

    folder: Path
    modules: Mapping[str, SourceFile]

    @property
    def digest(self) -> str:
        return digest_of(*(self.modules[name].text for name in sorted(self.modules)))

    def activate(self) -> None:
        """Make ``import`` find these modules, in place of another model's or another version's."""
        if sys.meta_path[0] is self:
            return
        others = [finder for finder in sys.meta_path if isinstance(finder, Sources)]
        sys.meta_path[:] = [self, *(finder for finder in sys.meta_path if finder not in others)]
        if others != [self]:
            for finder in [*others, self]:
                for name in finder.modules:
                    sys.modules.pop(name, None)
        if str(self.folder) not in sys.path:
            # For what cannot travel as text, such as a compiled extension.
            sys.path.append(str(self.folder))

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if fullname not in self.modules:
            return None
        file = self.modules[fullname].path
        folders = [str(file.parent)] if file.name == "__init__.py" else None
        return importlib.util.spec_from_file_location(
            fullname, file, loader=self, submodule_search_locations=folders
        )

    def exec_module(self, module: ModuleType) -> None:
        source = self.modules[module.__name__]
        file = str(source.path)
        # With no modification time, tracebacks quote this text whatever is now on disk.
        linecache.cache[file] = (len(source.text), None, source.text.splitlines(True), file)
        exec(compile(source.text, file, "exec", dont_inherit=True), module.__dict__)


def gather(name: str, path: Path, folder: Path, *, only: str | None = None) -> Sources:
    """The module ``name`` at ``path``, with every module under ``folder`` that it imports.

    ``only`` keeps to one top-level package.
    """
    modules = {name: _read(path)}
    pending = [name]
    while pending:
        importer = pending.pop()
        for imported in _imports(importer, modules[importer]):
            file = None if imported in modules else locate(imported, folder)
            if file is None or only not in (None, imported.partition(".")[0]):
                continue
            modules[imported] = _read(file)
            pending.append(imported)
    for module in list(modules):
        while (module := module.rpartition(".")[0]) and module not in modules:
            # A folder with no __init__.py is a package too.
            modules[module] = SourceFile(folder.joinpath(*module.split("."), "__init__.py"), "")
    return Sources(folder, modules)


def locate(name: str, folder: Path) -> Path | None:
    """The source file of a module under ``folder``, unless the name is the standard library's."""
    parts = name.split(".")
    if parts[0] in sys.stdlib_module_names or parts[0] == "trajecta":
        return None
    stem = folder.joinpath(*parts)
    return next((f for f in (stem / "__init__.py", stem.with_suffix(".py")) if f.is_file()), None)


def _read(path: Path) -> SourceFile:
    try:
        return SourceFile(path, importlib.util.decode_source(path.read_bytes()))
    except (OSError, SyntaxError, UnicodeDecodeError) as error:
        raise SimulatorError(f"cannot read {path}: {error}") from None


def _imports(name: str, source: SourceFile) -> Iterator[str]:
    """Every name that a module may import, with the packages above each and above itself."""
    try:
        tree = ast.parse(source.text)
    except (SyntaxError, ValueError) as error:
        line = getattr(error, "lineno", 1)
        raise SimulatorError(f"{source.path.name}, line {line}: {error.args[0]}.") from None
    package = name.split(".") if source.path.name == "__init__.py" else name.split(".")[:-1]
    wanted = [package]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            wanted += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            base = base + (node.module.split(".") if node.module else [])
            wanted += [[*base, alias.name] for alias in node.names]
    for parts in wanted:
        yield from (".".join(parts[:end]) for end in range(1, len(parts) + 1))
