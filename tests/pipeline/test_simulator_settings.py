import tomllib

import numpy as np
import pandas as pd
import pytest

from trajecta.pipeline import Campaign
from trajecta.pipeline.config.simulator import SimulatorSettings
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.examples import write_example


def test_a_range_of_times_includes_its_stop_and_does_not_drift():
    def grid(**times):
        return SimulatorSettings(model="sirs", times=times).time_grid().tolist()

    assert grid(start=0.1, stop=0.7, step=0.1) == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
    assert grid(stop=10, step=4) == [0, 4, 8]
    assert len(grid(stop=1, step=1 / 3)) == 4
    assert len(grid(stop=2, step=1 / 7)) == 15


def test_a_built_in_has_its_own_times_and_can_record_other_outputs(tmp_path):
    settings = SimulatorSettings(model="ebola_abm", outputs=["deaths", "in_hospital"])
    np.testing.assert_array_equal(settings.time_grid(), 7 * np.arange(1, 57))
    assert settings.build(tmp_path).outputs == {"deaths": "cumulative", "in_hospital": "level"}


SIR = """
times = { stop = 5 }
[compartments]
states = { S = 99, I = 1 }
transitions = [
  { from = "S", to = "I", rate = "beta * S * I", name = "infection" },
  { from = "I", per_person = "0.2" },
]
"""


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "simulator: give exactly one of model, function"),
        ('model = "sirs"\nruns = "a.csv"', "not model and runs"),
        ('model = "sir"', 'simulator.model: "sir" is not a built-in model. Did you mean "sirs"'),
        ('model = "sirs"\noutputs = ["infectd"]', 'simulator.outputs: .*Did you mean "infected"'),
        ('model = "sirs"\noutputs = { infected = "new" }', 'outputs.infected: .* "level"'),
        ('model = "sirs"\ntimes = [1, 3, 3]', "simulator.times: times must increase"),
        ('model = "sirs"\ntimes = { start = 5, stop = 1 }', "simulator.times: stop .* is before"),
        ('model = "sirs"\ntimes = { stop = 5, step = 0 }', "simulator.times.step: .*than 0"),
        ('model = "sirs"\ntimes = { stop = 5, stp = 1 }', 'times.stp: .*Did you mean "st'),
        ('model = "sirs"\nfixed = { waning = true }', "simulator.fixed.waning: expected"),
        ('model = "sirs"\nformat = { decimal = "," }', "simulator.format: "),
        ('function = "m.py:run"\ntimes = [1]', "simulator.outputs: function needs outputs"),
        ('function = "m.py:run"\noutputs = { y = "new" }', "simulator.times: function needs"),
        ('function = "m.py:run"\noutputs = { y = "daily" }', 'outputs.y: expected "new"'),
        ('command = "Rscript model.R"', "simulator.command: no shell is used"),
        (SIR.replace("beta", "bta"), r'transitions\[0\].rate: "bta" is not .* mean "beta"'),
        (SIR.replace("* S", "* s"), r'"s" is not a state'),
        (SIR.replace("beta *", "beta"), r"compartments.transitions\[0\].rate: cannot read"),
        (SIR.replace('to = "I"', 'to = "E"'), r'transitions\[0\].to: "E" is not a state'),
        (SIR.replace('to = "I"', 'too = "I"'), r'transitions\[0\].too: .*Did you mean "to"'),
        (SIR.replace('"0.2"', '"0.2 - beta"'), r"transitions\[1\] \(I to outside\) is negative"),
        (SIR.replace('"0.2"', '"0.2", rate = 1'), r"transitions\[1\]: give either rate"),
        (SIR.replace('"infection"', '"beta"'), '"beta" names a transition'),
        (SIR.replace('"infection"', '"S"'), '"S" already stands for states.S'),
        (SIR.replace("S = 99", 'S = "100 - I"'), 'states.S: .* not the state "I"'),
        (SIR.replace("S = 99", "S = -1"), "State S would start with -1 people"),
        (SIR.replace("beta", "0.01"), 'has no parameter "beta"'),
        (SIR + 'define = { a = "b", b = 1 }', 'define.a: "b" must be defined before'),
        (SIR + 'method = "exact"\nstep = 1', 'compartments.step: method "exact" takes no steps'),
        (SIR + "step = 0", "compartments.step: must be positive"),
    ],
    ids=lambda text: text[-24:],
)
def test_a_fault_in_the_table_is_named_before_any_run(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        Campaign(
            directory=tmp_path, simulator=tomllib.loads(table), parameters={"beta": (0, 1)}
        ).check()


def test_the_boarding_school_example_finds_runs_like_the_one_that_made_its_data(tmp_path, client):
    file, data = write_example("boarding-school", tmp_path)
    method = {"name": "ensemble", "scale": "sqrt", "tolerance": 1.0, "posterior": False}
    campaign = Campaign.from_file(
        file, {"method": method, "design.points": 60, "design.replicates": 3}
    )
    truth = {"transmission": 2.5, "days_infectious": 1.5, "days_in_bed": 2.2}
    study = campaign._study
    run = study.simulator(truth | study.settings.simulator.fixed, 1978, study.clock.times)
    np.testing.assert_array_equal(pd.read_csv(data)["in_bed"], run["in_bed"][1:])
    assert campaign.run(client, quiet=True)["matches"].sizes["match"] > 0


def test_a_command_that_fails_or_hangs_costs_only_its_own_runs(tmp_path, client):
    (tmp_path / "model.sh").write_text(
        "case $1 in 1) echo diverged >&2; exit 3;; 2) echo stuck >&2; sleep 100;; esac\n"
        'printf "time,cases\\n0,$1\\n1,$2\\n"'
    )
    (tmp_path / "design.csv").write_text("n\n9\n8\n7\n1\n2\n6\n")
    runs = Campaign(
        directory=tmp_path,
        simulator={
            "command": ["sh", "model.sh", "{n}", "{seed}"],
            "outputs": {"cases": "level"},
            "times": [0, 1],
        },
        parameters={"n": {"low": 1, "high": 9, "integer": True}},
        design={"file": "design.csv", "replicates": 1},
        cluster={"run_timeout": 2},
    ).run(client, quiet=True)["runs"]
    n, done = runs["x"].values[:, 0], runs["status"].values == 2
    assert sorted(n[done]) == [6, 7, 8, 9]
    np.testing.assert_array_equal(runs["cases"].values[done], np.c_[n, runs["seed"].values][done])
    errors = dict(zip(n, runs["error"].values, strict=True))
    assert errors[1].endswith("diverged")
    assert "Timed out" in errors[2]
    assert errors[2].endswith("stuck")
