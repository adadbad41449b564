import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = {"cluster", "emulators", "pipeline", "simulators"}


def imported_by(package):
    for file in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", sorted(PACKAGES - {"pipeline"}))
def test_only_the_pipeline_imports_the_other_packages(package):
    ours = {name.split(".")[1] for name in imported_by(package) if name.startswith("trajecta.")}
    assert ours == {package}


@pytest.mark.parametrize("package", sorted(PACKAGES))
def test_everything_is_imported_by_its_full_name(package):
    assert not [name for name in imported_by(package) if name.split(".")[0] in {"", *PACKAGES}]


def test_help_and_status_import_neither_numba_nor_dask():
    code = (
        "import sys, trajecta.pipeline.cli, trajecta.pipeline.results.status_text, trajecta.pipeline.results.status;"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-P", "-c", code], text=True).split()
    assert "zarr" in loaded
    assert not {"numba", "dask", "distributed", "scipy", "xarray", "pandas"} & set(loaded)
