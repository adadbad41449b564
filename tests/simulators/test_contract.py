"""What every kind of simulator must do. Each is built from its [simulator] table."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pytest

from trajecta.pipeline.config.simulator import SimulatorSettings
from trajecta.simulators import BUILTINS, Change, Reseed, SimulatorError

TIMES = np.arange(41.0)
SEED, SWITCH = 2**30 + 7, 12

FUNCTION = """
import numpy as np

def run(params, seed, times, *, reseed=None, changes=()):
    cases = [0]
    for day in range(int(times[-1])):
        for change in changes:
            params = params | change.params if change.time <= day else params
        today = reseed.seed if reseed and reseed.time <= day else seed
        cases.append(cases[-1] + np.random.default_rng([today, day]).poisson(100 * params["rate"]))
    return {"cases": np.array(cases, float)[times.astype(int)]}
"""


def plain_function(params, seed, times):
    daily = np.random.default_rng(seed).poisson(100 * params["rate"], int(times[-1]) + 1)
    return {"cases": daily.cumsum().astype(float)[times.astype(int)]}


def seasonal(method):
    return {
        "method": method,
        "states": {"S": 2000, "I": 30},
        "transitions": [
            {"from": "S", "to": "I", "rate": "rate * (1 + sin(t) / 2) * S * I / 2000", "name": "n"},
            {"from": "I", "per_person": 0.2},
            {"to": "S", "rate": 20},
        ],
        "outputs": {"ill": "I", "cases": "n", "daily": {"value": "n", "kind": "new"}},
    }


OWN = {"outputs": {"cases": "cumulative"}, "times": TIMES}
# The table, the parameter to vary and its value, and any other parameters.
CASES = {
    "birth_death": ({"model": "birth_death"}, "birth", 0.06, {}),
    "chicago_seir": ({"model": "chicago_seir"}, "transmission", 1.0, {}),
    "ebola_abm": ({"model": "ebola_abm"}, "transmissibility", 7e-5, {"population": 50_000}),
    "grid_sir": ({"model": "grid_sir"}, "ptrans", 0.03, {"p_infected_initial": 0.001}),
    "h1n1_seir": ({"model": "h1n1_seir"}, "growth_rate", 0.1, {}),
    "sirs": ({"model": "sirs"}, "infection", 0.5, {"initial_infected": 20}),
    "exact": ({"compartments": seasonal("exact"), "times": TIMES}, "rate", 0.4, {}),
    "tau": ({"compartments": seasonal("tau"), "times": TIMES}, "rate", 0.4, {}),
    "file": ({"function": "model.py:run", **OWN}, "rate", 0.4, {}),
    "callable": ({"function": plain_function, **OWN}, "rate", 0.4, {}),
    "command": ({"command": ["./walk", "{rate}", "{seed}", "{times}"], **OWN}, "rate", 0.4, {}),
}


@dataclass
class Case:
    kind: str
    simulator: Any
    rebuilt: Any
    params: dict
    lower: dict

    def run(self, seed=SEED, times=TIMES, params=None, **options):
        """(output, time)."""
        result = self.simulator(self.params | (params or {}), seed, times, **options)
        return np.array([result[name] for name in self.simulator.outputs])


@pytest.fixture(scope="module", params=CASES)
def case(request, tmp_path_factory):
    table, name, value, others = CASES[request.param]
    if request.param == "command":
        folder = request.getfixturevalue("walk").parent
    else:
        folder = tmp_path_factory.mktemp("model")
        (folder / "model.py").write_text(FUNCTION)
    first, second = (SimulatorSettings(**table).build(folder) for _ in range(2))
    return Case(request.param, first, second, {name: value, **others}, {name: value / 2})


def test_every_built_in_is_under_contract():
    assert set(BUILTINS) <= CASES.keys()


def test_it_gives_a_finite_trajectory_of_the_declared_kind_for_each_output(case):
    case.simulator.validate(case.params, TIMES)
    result = case.simulator(case.params, SEED, TIMES)
    assert result.keys() == case.simulator.outputs.keys()
    for name, kind in case.simulator.outputs.items():
        assert (result[name].shape, result[name].dtype) == (TIMES.shape, np.float64)
        assert np.isfinite(result[name]).all()
        assert result[name].min() >= 0 < result[name].max()
        assert kind != "cumulative" or (np.diff(result[name]) >= 0).all()


def test_it_is_a_pure_function_of_parameters_and_seed(case):
    params, times = dict(case.params), TIMES.copy()
    first = case.run()
    for values in case.simulator(params, SEED, times).values():
        values[:] = -1
    case.run(seed=5, params=case.lower)
    np.testing.assert_array_equal(case.run(), first)
    np.testing.assert_array_equal(times, TIMES)
    assert params == case.params


def test_parameters_and_every_bit_of_the_seed_matter(case):
    assert not np.array_equal(case.run(params=case.lower), case.run())
    different = {case.run(seed).tobytes() for seed in (0, 1, 2**32, 2**63, 2**64 - 1)}
    assert len(different) == (1 if case.kind == "h1n1_seir" else 5)


def test_other_times_do_not_change_the_values_at_a_time(case):
    whole = case.run()
    np.testing.assert_array_equal(case.run(times=TIMES[:17]), whole[:, :17])
    is_new = np.array([kind == "new" for kind in case.simulator.outputs.values()])
    sparse, dense = case.run(times=TIMES[5::5]), case.run(times=np.arange(161) / 4)
    np.testing.assert_array_equal(sparse[~is_new], whole[~is_new, 5::5])
    np.testing.assert_array_equal(dense[~is_new, ::4], whole[~is_new])
    np.testing.assert_allclose(sparse[is_new], whole[is_new, 1:].reshape(-1, 8, 5).sum(axis=2))


def test_it_is_the_same_after_a_trip_to_a_worker(case):
    before = case.run()
    copy = pickle.loads(cloudpickle.dumps(case.simulator))
    np.testing.assert_array_equal(list(copy(case.params, SEED, TIMES).values()), before)
    assert (copy.name, copy.digest) == (case.rebuilt.name, case.rebuilt.digest)
    assert "/" not in copy.name


def test_threads_do_not_disturb_each_other(case):
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(case.run, range(6)))
    np.testing.assert_array_equal(together, [case.run(seed) for seed in range(6)])


@pytest.mark.parametrize("time", [0, SWITCH, SWITCH + 0.6])
def test_a_branch_keeps_the_past_and_alters_the_future(case, time):
    branches = {"reseed": Reseed(time, 99), "changes": [Change(time, case.lower)]}
    whole, past = case.run(), time >= TIMES
    for option, value in branches.items():
        if not case.simulator.branches:
            with pytest.raises(SimulatorError, match="cannot switch seed or change"):
                case.run(**{option: value})
            continue
        branch = case.run(**{option: value})
        np.testing.assert_array_equal(branch[:, past], whole[:, past])
        assert np.array_equal(branch, whole) == ((case.kind, option) == ("h1n1_seir", "reseed"))
    if case.simulator.branches:
        idle = [Change(time, {name: case.params[name] for name in case.lower})]
        np.testing.assert_array_equal(case.run(reseed=Reseed(time, SEED), changes=idle), whole)
