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

from trajecta.simulators.digest import digest_of, module_digest
from trajecta.simulators.kernels.numba_internals import enable_cache, njit, njit_helper, njit_inline

F = TypeVar("F", bound=Callable[..., Any])

_config: Any = numba.config


def helper(function: F) -> F:
    """Compile a function that only other compiled functions call."""
    return cast(F, njit_helper(function))


def inline(function: F) -> F:
    """A `helper` that is always merged into its caller, for the innermost loops."""
    return cast(F, njit_inline(function))


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = njit(function, nogil=True)
    folder = _cache_folder(function.__module__)
    if folder is not None:
        previous, _config.CACHE_DIR = _config.CACHE_DIR, str(folder)
        try:
            enable_cache(compiled, function)
        finally:
            _config.CACHE_DIR = previous
    return cast(F, compiled)


def cpu_features() -> str:
    """The instruction sets that Numba compiles for on this machine, as LLVM writes them."""
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell on every platform.
        return ""
    if not _config.ENABLE_AVX:
        features.update({name: False for name in features if name.startswith("avx")})
    return str(features.flatten())


@functools.cache
def _cache_folder(module: str) -> Path | None:
    """The first place that can be written, or None to compile afresh in each process."""
    if not module.startswith("trajecta.simulators."):
        return None
    machine = (sys.version, numba.__version__, llvm.get_host_cpu_name(), cpu_features())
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
