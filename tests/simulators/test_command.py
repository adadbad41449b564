import json
import shutil
import subprocess
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import psutil
import pytest

from tests.campaigns import wait_for
from trajecta.simulators import SimulatorError
from trajecta.simulators.command import from_command

OUTPUTS = {"cases": "cumulative"}
TIMES = np.array([1.0, 2.0])
GOOD = "printf 'cases\\n1\\n2\\n'"


def script(folder, text, *arguments, timeout=None):
    (folder / "model.sh").write_text(text)
    return from_command(["sh", "model.sh", *arguments], OUTPUTS, directory=folder, timeout=timeout)


def printing(folder, text):
    (folder / "answer.csv").write_bytes(text.encode())
    return from_command(["cat", "answer.csv"], OUTPUTS, directory=folder)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_compiled_program_gets_its_arguments_and_its_failure_is_quoted(walk):
    simulator = from_command(
        ["walk", "{rate}", "{seed}", "{times}"], OUTPUTS, directory=walk.parent
    )
    by_hand = subprocess.check_output([walk, "0.25", "7", "1,2"], text=True).split()[1:]
    cases = simulator({"rate": 0.25}, 7, TIMES)["cases"]
    assert [f"{time:g},{count:g}" for time, count in zip(TIMES, cases, strict=True)] == by_hand
    with pytest.raises(SimulatorError, match=r"(?s)walk exited with status 3.*0\.95 is too high"):
        simulator({"rate": 0.95}, 7, TIMES)


def test_arguments_arrive_untouched_by_a_shell_and_numbers_in_full(tmp_path):
    arguments = ["{directory}", "$HOME; *", "--n={n}", "{x}", "{{x}}", '{"a": {n}}']
    simulator = script(tmp_path, f'printf "%s\\n" "$@" > "$1/seen"; {GOOD}', *arguments)
    simulator({"n": 3.0, "x": np.float64(0.1 + 0.2)}, 1, TIMES)
    seen = (tmp_path / "seen").read_text().splitlines()[1:]
    assert seen == ["$HOME; *", "--n=3", "0.30000000000000004", "{x}", '{"a": 3}']


def test_a_program_can_read_json_and_write_a_file_in_a_scratch_folder_of_its_own(tmp_path):
    text = f'cp "$1" "$3/request"; pwd >> "$3/folders"; echo chatter; {GOOD} > "$2"'
    simulator = script(tmp_path, text, "{input}", "{output}", "{directory}")
    for _ in range(2):
        assert list(simulator({"x": 0.5}, 2**64 - 1, TIMES)["cases"]) == [1, 2]
    request = json.loads((tmp_path / "request").read_text())
    assert request == {"params": {"x": 0.5}, "seed": 2**64 - 1, "times": [1, 2]}
    first, second = (tmp_path / "folders").read_text().splitlines()
    assert first != second
    assert not Path(first).exists()


@pytest.mark.parametrize(
    "text",
    [
        '\ufeff"","time","cases"\r\n"1",1,5\r\n"2",2,7e0\r\n',
        "# a comment\nTime, other, cases\n2.0000001, x, 7\n0, x, NA\n\n0.999999, x, 5\n1.5, x, 6",
    ],
)
def test_rows_are_found_by_time_in_any_order_and_dialect(tmp_path, text):
    assert list(printing(tmp_path, text)({}, 1, TIMES)["cases"]) == [5, 7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "wrote no CSV"),
        ("Starting...\ncases\n1\n2", 'no column "cases". The header is: Starting'),
        ("cases\n1\n2\n3", "3 rows for 2 times"),
        ("time,cases\n", "no rows for time 1"),
        ("time,cases\n0,1\n1,2", "no rows for time 2"),
        ("time,cases\n1,1\n1,2\n2,3", "2 rows for time 1"),
        ("time,cases\n1,1\n2,2,5", "row 2 of its CSV has 3 fields"),
        ("cases\n1\nNA", '"NA" in column "cases" is not a number'),
        ("cases,cases\n1,2\n3,4", "more than one column"),
    ],
)
def test_a_csv_that_could_be_misread_fails_the_run(tmp_path, text, message):
    with pytest.raises(SimulatorError, match=message):
        printing(tmp_path, text)({}, 1, TIMES)


def test_only_the_end_of_a_flood_of_errors_is_kept(tmp_path):
    with pytest.raises(SimulatorError, match=r"(?s)died of signal 9.*\n200000$") as caught:
        script(tmp_path, "seq 200000 >&2; kill -9 $$")({}, 1, TIMES)
    assert len(str(caught.value)) < 1000


STRAGGLER = 'sleep 100 & echo $! $$ "$PWD" > "$1/new"; mv "$1/new" "$1/started"; '


def started(folder):
    wait_for((folder / "started").exists)
    first, second, scratch = (folder / "started").read_text().strip().split(maxsplit=2)
    return [int(first), int(second)], Path(scratch)


def test_a_finished_program_leaves_no_process_behind(tmp_path):
    script(tmp_path, STRAGGLER + GOOD, "{directory}")({}, 1, TIMES)
    wait_for(lambda: all(map(has_ended, started(tmp_path)[0])), seconds=20)


@pytest.mark.parametrize("escape", ["", "setsid "])
def test_a_time_out_keeps_standard_error_and_leaves_no_process_behind(tmp_path, escape):
    if escape and not shutil.which("setsid"):
        pytest.skip("there is no setsid")
    text = f"trap '' TERM; echo stuck >&2; {escape}{STRAGGLER} wait"
    with pytest.raises(SimulatorError, match=r"(?s)Timed out.* 1 s.*stuck"):
        script(tmp_path, text, "{directory}", timeout=1)({}, 1, TIMES)
    wait_for(lambda: all(map(has_ended, started(tmp_path)[0])), seconds=20)


def test_a_worker_killed_outright_leaves_no_process_or_folder_behind(tmp_path):
    simulator = script(tmp_path, f"trap '' TERM; {STRAGGLER} wait", "{directory}")
    code = "import pickle, sys; pickle.load(sys.stdin.buffer)({}, 1, [1.0])"
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE) as worker:
        worker.stdin.write(cloudpickle.dumps(simulator))
        worker.stdin.close()
        pids, scratch = started(tmp_path)
        worker.kill()
    wait_for(lambda: all(map(has_ended, pids)) and not scratch.exists(), seconds=20)


def test_the_digest_follows_the_script_and_the_arguments(tmp_path):
    versions = [("a",), ("a",), ("b",), ("b", "--fast")]
    assert len({script(tmp_path, *version).digest for version in versions}) == 3


@pytest.mark.parametrize(
    ("arguments", "params", "message"),
    [
        (["no-such-program"], {}, 'no program "no-such-program"'),
        (["sh model.sh"], {}, "each argument as its own item"),
        (["./model.sh"], {}, "not executable"),
        (["sh", "{bta}"], {"beta": 1}, r'\{bta\} is not a parameter. Did you mean "beta"'),
        (["sh", "{seed}"], {"beta": 1}, 'never given the parameter "beta"'),
        (["sh", "{output}"], {"output": 1}, "Rename the parameter"),
    ],
)
def test_a_command_that_cannot_work_is_refused_before_any_run(tmp_path, arguments, params, message):
    (tmp_path / "model.sh").touch()
    with pytest.raises(SimulatorError, match=message):
        from_command(arguments, OUTPUTS, directory=tmp_path).validate(params, TIMES)
