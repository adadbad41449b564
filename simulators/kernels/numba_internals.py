"""Every use of a private or undocumented part of Numba. Only public parts of llvmlite are used."""

from __future__ import annotations

import contextlib
import functools
import pkgutil
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import is_jitted

from trajecta.simulators.base import SimulatorError

TESTED_VERSION = "0.68"

PRIVATE_PARTS = (
    "numba.core.base:BaseContext.make_array",
    "numba.core.caching:FunctionCache.disable",
    "numba.core.caching:FunctionCache.flush",
    "numba.core.caching:FunctionCache.load_overload",
    "numba.core.caching:FunctionCache.save_overload",
    "numba.core.compiler_lock:global_compiler_lock",
    "numba.core.cpu:CPUTargetOptions._nrt",
    "numba.core.cpu:CPUTargetOptions.forceinline",
    "numba.core.cpu:CPUTargetOptions.no_cfunc_wrapper",
    "numba.core.cpu:CPUTargetOptions.no_cpython_wrapper",
)


def _missing(part: str) -> SimulatorError:
    return SimulatorError(
        f"Numba {numba.__version__} lacks {part}, which built-in and compartment models need. "
        f'Install the tested version: pip install "numba=={TESTED_VERSION}.*"'
    )


for _part in PRIVATE_PARTS:
    try:
        pkgutil.resolve_name(_part)
    except (ImportError, AttributeError) as error:
        raise _missing(_part) from error

from numba.core.caching import FunctionCache  # noqa: E402
from numba.core.compiler_lock import global_compiler_lock  # noqa: E402

compiler_lock: Any = global_compiler_lock
"""Numba holds it while it uses LLVM, which is not safe for two threads at once."""

# Kernels work in arrays that Python hands them. Without Numba's runtime they cannot allocate,
# and they lose the atomic reference counts that would otherwise land in their inner loops.
njit: Any = functools.partial(numba.njit, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)
njit_helper: Any = functools.partial(njit, no_cpython_wrapper=True)
njit_inline: Any = functools.partial(njit_helper, forceinline=True)


def array_data(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    """In an intrinsic, the pointer to an array's first element."""
    return context.make_array(array_type)(context, builder, array).data


def enable_cache(compiled: Any, function: Callable[..., Any]) -> None:
    """Cache ``compiled``, the result of ``njit(function)``, under ``numba.config.CACHE_DIR``."""
    if is_jitted(compiled) and not hasattr(compiled, "_cache"):
        raise _missing("Dispatcher._cache")
    compiled._cache = _FaultTolerantCache(function)  # type: ignore[no-untyped-call]


class _FaultTolerantCache(FunctionCache):
    """A damaged file or a full disk costs a compilation, never a run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        load: Any = super().load_overload
        try:
            return load(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            try:
                self.flush()  # type: ignore[no-untyped-call]
            except OSError:  # Saving would read the damaged index again.
                self.disable()  # type: ignore[no-untyped-call]
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]
