import ast
import collections
import functools
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = {"cluster", "emulators", "pipeline", "simulators"}


# Each may import only those before it.
LAYERS = [
    "core",
    "tables",
    "store",
    "observations",
    "matching",
    "execution",
    "config",
    "results",
    "plotting",
    "dashboard",
    "calibration",
    "methods",
    "forecast",
    "report",
    "campaign",
    "examples",
    "cli",
]
MODULES = {
    ".".join(("trajecta", *file.relative_to(ROOT).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): file
    for package in PACKAGES
    for file in (ROOT / package).rglob("*.py")
}


def imports_of(file):
    """Late and type-only ones too."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)


def imported_by(package):
    for file in (ROOT / package).rglob("*.py"):
        yield from imports_of(file)


@functools.cache
def graph():
    def module_of(name):
        return name if name in MODULES else name.rpartition(".")[0]

    return {
        module: {module_of(name) for name in imports_of(file) if name.startswith("trajecta.")}
        for module, file in MODULES.items()
    }


def test_no_module_imports_itself_by_any_route():
    assert len(list(graphlib.TopologicalSorter(graph()).static_order())) == len(MODULES)


def test_each_layer_of_the_pipeline_imports_only_those_before_it():
    def rank(module):
        return LAYERS.index(module.split(".")[2])

    inside = {name: used for name, used in graph().items() if name.startswith("trajecta.pipeline.")}
    assert {name.split(".")[2] for name in inside} == set(LAYERS)
    assert not [
        (name, other)
        for name, used in inside.items()
        for other in used
        if other == "trajecta.pipeline" or (other in inside and rank(other) > rank(name))
    ]
    assert len(list((ROOT / "pipeline").glob("*.py"))) <= 6
    page = (ROOT / "docs/architecture.md").read_text()
    assert re.findall(r"^\| \d+ \| `(\w+)", page, re.MULTILINE) == LAYERS


def test_methods_know_nothing_of_the_cluster_or_the_dashboard():
    used = {each for name in MODULES if ".methods." in name for each in graph()[name]}
    assert not [each for each in used if re.search(r"session|execution|dashboard|\.cluster$", each)]


def test_no_two_classes_have_one_name():
    names = collections.Counter(
        node.name
        for file in MODULES.values()
        for node in ast.parse(file.read_text()).body
        if isinstance(node, ast.ClassDef)
    )
    assert not [name for name, count in names.items() if count > 1]


@pytest.mark.parametrize("package", sorted(PACKAGES - {"pipeline"}))
def test_only_the_pipeline_imports_the_other_packages(package):
    ours = {name.split(".")[1] for name in imported_by(package) if name.startswith("trajecta.")}
    assert ours == {package}


@pytest.mark.parametrize("package", sorted(PACKAGES))
def test_everything_is_imported_by_its_full_name(package):
    assert not [name for name in imported_by(package) if name.split(".")[0] in {"", *PACKAGES}]


def test_help_and_status_import_neither_numba_nor_dask():
    code = (
        "import sys, trajecta.pipeline.cli, trajecta.pipeline.results.status_text;"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-P", "-c", code], text=True).split()
    assert "zarr" in loaded
    assert not {"numba", "dask", "distributed", "scipy", "xarray", "pandas"} & set(loaded)
