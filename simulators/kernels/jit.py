"""How the simulators are compiled and cached.

Left alone, Numba writes its cache beside the source, which fails on a read-only install; it misses
edits to a callee in another file; and machines of different kinds that share a disk can race for
one file name. So each kernel is cached in a folder named after everything that its code depends
on, and has a single signature. Workers that compile at once then rename equal files into place.
"""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
from numba.core import config
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features

from trajecta.simulators.digest import digest_of, module_digest

F = TypeVar("F", bound=Callable[..., Any])

# Kernels work in arrays that Python hands them. Without Numba's runtime they cannot allocate,
# and they lose the atomic reference counts that would otherwise land in their inner loops.
_njit: Any = functools.partial(numba.njit, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)


def helper(function: F) -> F:
    """Compile a function that only other compiled functions call."""
    return cast(F, _njit(function, no_cpython_wrapper=True))


def inline(function: F) -> F:
    """A `helper` that is always merged into its caller, for the innermost loops."""
    return cast(F, _njit(function, no_cpython_wrapper=True, forceinline=True))


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = _njit(function, nogil=True)
    folder = _cache_folder(function.__module__)
    if folder is not None:
        settings: Any = config
        previous, settings.CACHE_DIR = settings.CACHE_DIR, str(folder)
        try:
            compiled._cache = _ForgivingCache(function)  # type: ignore[no-untyped-call]
        finally:
            settings.CACHE_DIR = previous
    return cast(F, compiled)


class _ForgivingCache(FunctionCache):
    """A damaged file or a full disk costs a compilation, never a run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)  # type: ignore[no-untyped-call]
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()  # type: ignore[no-untyped-call]
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]


@functools.cache
def _cache_folder(module: str) -> Path | None:
    """The first place that can be written, or None to compile afresh in each process."""
    if not module.startswith("trajecta.simulators."):
        return None
    machine = (sys.version, numba.__version__, llvm.get_host_cpu_name(), get_host_cpu_features())
    for root in _cache_roots():
        folder = root / digest_of(module_digest(module), *machine)
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _cache_roots() -> Iterator[Path]:
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        if os.environ.get(variable):
            yield Path(os.environ[variable]) / "trajecta"
    with contextlib.suppress(RuntimeError):  # A batch job may have no home.
        yield Path.home() / ".cache" / "trajecta"
