import pickle
import shutil
import subprocess
import sys
import threading
import traceback

import cloudpickle
import numpy as np
import pytest

from trajecta.simulators import SimulatorError
from trajecta.simulators.function import from_callable, from_reference

OUTPUTS = {"y": "level"}
TIMES = np.arange(3.0)
PROJECT = {
    "model.py": "import scale\n"
    "def run(params, seed, times):\n"
    "    from parts.late import shift\n"
    "    return {'y': scale.K * times + shift / params['x']}\n",
    "scale.py": "K = 2\n",
    "parts/late.py": "from .deep import shift\n",
    "parts/deep.py": "shift = 10\n",
    "unused.py": "",
}


def build(folder, files=PROJECT, reference="model.py:run"):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return from_reference(reference, OUTPUTS, directory=folder)


def test_a_model_and_its_modules_reach_a_worker_that_cannot_see_the_files(tmp_path):
    payload = cloudpickle.dumps(build(tmp_path / "project"))
    shutil.rmtree(tmp_path / "project")
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)({'x': 1}, 1, 3)['y'])"
    assert subprocess.check_output([sys.executable, "-c", code], input=payload).strip() == b"16.0"


def test_an_edit_reaches_only_simulators_built_after_it(tmp_path):
    old = build(tmp_path)
    payload = cloudpickle.dumps(old)
    new = build(tmp_path, {"parts/deep.py": "shift = 20\n"})
    for simulator, shift in ((old, 10), (new, 20), (pickle.loads(payload), 10), (new, 20)):
        np.testing.assert_array_equal(simulator({"x": 1}, 1, TIMES)["y"], 2 * TIMES + shift)
    assert old.digest != new.digest


def test_the_digest_ignores_where_the_model_is_and_files_that_it_does_not_import(tmp_path):
    moved = build(tmp_path / "b", PROJECT | {"unused.py": "x = 1"})
    assert build(tmp_path / "a").digest == moved.digest


def test_a_traceback_quotes_the_line_that_ran(tmp_path):
    simulator = build(tmp_path)
    (tmp_path / "model.py").write_text("# rewritten\n" * 9)
    with pytest.raises(ZeroDivisionError) as caught:
        simulator({"x": 0}, 1, TIMES)
    last = traceback.extract_tb(caught.tb)[-1]
    assert (last.filename, last.lineno) == (str(tmp_path / "model.py"), 4)
    assert "shift / params" in last.line


def test_a_model_named_like_a_library_can_still_import_it_and_define_dataclasses(tmp_path):
    source = (
        "from __future__ import annotations\nimport dataclasses, random\n"
        "@dataclasses.dataclass\nclass State:\n    x: float\n"
        "def run(p, seed, t): return {'y': State(random.Random(seed).random()).x}"
    )
    assert 0 < build(tmp_path, {"random.py": source}, "random.py:run")({}, 1, TIMES)["y"] < 1


@pytest.mark.parametrize("installed", [False, True])
def test_a_module_in_a_package_works_and_its_siblings_count(tmp_path, monkeypatch, installed):
    name = f"package_{installed}"
    files = {
        f"{name}/__init__.py": "",
        f"{name}/sim.py": "from . import k\ndef run(p, s, t): return {'y': t * k.K}",
        f"{name}/k.py": "K = 3",
    }
    first = build(tmp_path, files, f"{name}.sim:run")
    if installed:
        monkeypatch.syspath_prepend(tmp_path)
        first = from_reference(f"{name}.sim:run", OUTPUTS, directory=tmp_path / "elsewhere")
    np.testing.assert_array_equal(first({}, 1, TIMES)["y"], 3 * TIMES)
    (tmp_path / name / "k.py").write_text("K = 4")
    directory = tmp_path / "elsewhere" if installed else tmp_path
    assert from_reference(f"{name}.sim:run", OUTPUTS, directory=directory).digest != first.digest


@pytest.mark.parametrize(
    ("reference", "source", "message"),
    [
        ("model.py", "", "must name a file or module and a function"),
        ("gone.py:run", "", "there is no file .*gone.py"),
        ("no_such.module:run", "", "No module named 'no_such'"),
        ("model.py:run", "def runs(p, s, t): pass", 'no function "run". Did you mean "runs"'),
        ("model.py:run", "\ndef run(:", "model.py, line 2: invalid syntax"),
        ("model.py:run", "\n\nimport no_such", "model.py, line 3: ModuleNotFoundError"),
        ("model.py:run", "raise SystemExit(1)", "line 1: SystemExit"),
        ("model.py:run", "def run(params): pass", r"must take \(params, seed, times\)"),
    ],
)
def test_a_function_that_cannot_be_used_is_explained(tmp_path, reference, source, message):
    with pytest.raises(SimulatorError, match=message):
        build(tmp_path, {"model.py": source}, reference)


def test_only_a_function_that_names_both_keywords_branches():
    assert from_callable(lambda p, s, t, *, reseed, changes: {}, OUTPUTS).branches
    assert not from_callable(lambda p, s, t, reseed=None: {}, OUTPUTS).branches
    assert not from_callable(lambda p, s, t, **ignored: {}, OUTPUTS).branches


def test_what_a_closure_captures_counts_in_its_digest_and_must_be_sendable():
    def closing_over(value):
        return from_callable(lambda p, s, t: {"y": value}, OUTPUTS)

    assert closing_over(1).digest == closing_over(1).digest != closing_over(2).digest
    with pytest.raises(SimulatorError, match="cannot be sent to workers"):
        closing_over(threading.Lock())


SPAWNING_SCRIPT = """
import multiprocessing, pathlib, cloudpickle
from trajecta.simulators.function import from_callable

def run(params, seed, times):
    return {"y": seed + 1}

def send():
    pathlib.Path("sent").write_bytes(cloudpickle.dumps(from_callable(run, {"y": "level"})))

if __name__ == "__main__":
    multiprocessing.get_context("spawn").Process(target=send).start()
"""


def test_a_scripts_function_can_be_sent_from_a_process_that_the_script_spawned(tmp_path):
    (tmp_path / "script.py").write_text(SPAWNING_SCRIPT)
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True)
    assert pickle.loads((tmp_path / "sent").read_bytes())({}, 4, TIMES) == {"y": 5}
