import os
import shutil
import subprocess
import sys
from pathlib import Path

import trajecta.simulators
from trajecta.simulators import builtin

RUN = """
from trajecta.simulators import builtin
from trajecta.simulators.kernels.h1n1 import _simulate
value = builtin("h1n1_seir")({}, 1, [50])["consultations"][0]
print(value, "cached" if _simulate.stats.cache_hits else "compiled")
"""


def test_describing_and_checking_a_model_never_imports_numba():
    code = """
import sys, trajecta.pipeline.config.simulator
from trajecta.simulators import BUILTINS, builtin
for model in map(builtin, BUILTINS):
    model.validate({}, model.default_times), model.outputs, model.digest
print(sorted({"numba", "llvmlite"} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_the_cache_survives_a_race_and_damage_and_notices_an_edit_in_another_file(tmp_path):
    package = tmp_path / "install" / "trajecta" / "simulators"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(trajecta.simulators.__file__).parent, package, ignore=ignore)
    (tmp_path / "file").touch()
    environment = os.environ | {
        "PYTHONPATH": str(tmp_path / "install"),
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "unusable"),
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
    }

    def workers(count):
        command = [sys.executable, "-c", RUN]
        options = {"env": environment, "stdout": subprocess.PIPE, "text": True}
        processes = [subprocess.Popen(command, **options) for _ in range(count)]
        return [process.communicate()[0].split() for process in processes]

    value = str(builtin("h1n1_seir")({}, 1, [50])["consultations"][0])
    assert [each[0] for each in workers(2)] == [value] * 2
    assert workers(1) == [[value, "cached"]]
    assert not list(package.rglob("*.nbi"))

    for file in (tmp_path / "cache").rglob("*.nb?"):
        file.write_bytes(b"")
    assert workers(1) == [[value, "compiled"]]

    schedule = package / "schedule.py"
    schedule.write_text(schedule.read_text().replace("SLACK = 1e-9", "SLACK = 1.0"))
    [[edited, how]] = workers(1)
    assert (edited != value, how) == (True, "compiled")
