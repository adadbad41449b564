"""The private parts of Numba that the kernels rely on."""

import inspect
import pkgutil
import re
import runpy
from pathlib import Path

import numba
import pytest
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features

from trajecta.simulators import SimulatorError
from trajecta.simulators.kernels import jit, numba_internals


def double(x):
    return 2 * x


def cached(folder, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder))
    compiled = numba_internals.njit(double)
    numba_internals.enable_cache(compiled, double)
    return compiled


@pytest.mark.parametrize("part", numba_internals.PRIVATE_PARTS)
def test_each_private_part_still_exists(part):
    assert pkgutil.resolve_name(part) is not None


def test_numba_still_uses_the_cache_that_it_is_given(tmp_path, monkeypatch):
    first, second = cached(tmp_path, monkeypatch), cached(tmp_path, monkeypatch)
    assert (first(2), second(2)) == (4, 4)
    assert second.stats.cache_hits and not first.stats.cache_hits
    for name in ("load_overload", "save_overload"):
        ours, theirs = getattr(type(first._cache), name), getattr(FunctionCache, name)
        assert [*inspect.signature(ours).parameters] == [*inspect.signature(theirs).parameters]


def test_a_missing_part_is_named_with_the_installed_version_and_the_fix(monkeypatch):
    monkeypatch.delattr("numba.core.compiler_lock.global_compiler_lock")
    monkeypatch.setattr(numba, "__version__", "9.1.0")
    with pytest.raises(SimulatorError) as caught:
        runpy.run_path(numba_internals.__file__)
    assert str(caught.value) == (
        "Numba 9.1.0 lacks numba.core.compiler_lock:global_compiler_lock, which built-in and "
        "compartment models need. Install the tested version: "
        f'pip install "numba=={numba_internals.TESTED_VERSION}.*"'
    )


def test_a_dispatcher_with_no_cache_to_replace_is_refused():
    compiled = numba_internals.njit(double)
    del compiled._cache
    with pytest.raises(SimulatorError, match=r"lacks Dispatcher\._cache"):
        numba_internals.enable_cache(compiled, double)


@pytest.mark.parametrize("damaged", [False, True])
def test_a_full_disk_costs_only_a_compilation(damaged, tmp_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    if damaged:
        cached(tmp_path, monkeypatch)(2)
        [index] = tmp_path.rglob("*.nbi")
        index.write_bytes(b"")
    compiled = cached(tmp_path, monkeypatch)
    monkeypatch.setattr("os.replace", full)
    assert compiled(2) == 4


@pytest.mark.parametrize("avx", [False, True])
def test_formulas_are_compiled_for_the_same_processor_as_kernels(avx, monkeypatch):
    monkeypatch.setattr(numba.config, "ENABLE_AVX", avx)
    assert jit.cpu_features() == get_host_cpu_features()


def test_no_other_module_uses_a_private_part():
    private = re.compile(r"numba\.core|\._cache\b|\b_nrt\b|make_array|no_c\w+_wrapper")
    files = Path(numba_internals.__file__).parents[1].rglob("*.py")
    assert [f.name for f in files if private.search(f.read_text("utf-8"))] == ["numba_internals.py"]
