"""Constraints on the parameters, and the edge of where runs fail."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.special import expit

from trajecta.emulators.classifier import Classifier
from trajecta.emulators.designs import sobol
from trajecta.pipeline import Campaign, InputError
from trajecta.pipeline.calibration.design import design_points
from trajecta.pipeline.calibration.failures import Viable
from trajecta.pipeline.core.runs import DESIGN, Status

SQUARE = {"a": (0, 1), "b": (0, 1)}
MIXED = {"a": {"low": 0.01, "high": 10, "log": True}, "b": {"low": 1, "high": 6, "integer": True}}


def model(params, seed, times):
    return {"cases": times}


def study_of(constraints, parameters=SQUARE, **tables):
    simulator = {"function": model, "outputs": {"cases": "new"}, "times": [1], "fixed": {"c": 2}}
    return Campaign(
        simulator=simulator, parameters=parameters, constraints=constraints, **tables
    )._study


def design(study, points, stored=None):
    x = np.empty((0, len(study.space))) if stored is None else stored
    runs = SimpleNamespace(x=x, stage=np.full(len(x), DESIGN))
    return design_points(study, SimpleNamespace(runs=runs), points)


def viable_after(x, failed, constraints=()):
    runs = SimpleNamespace(x=x, status=np.where(failed, Status.FAILED, Status.DONE))
    return Viable.of(SimpleNamespace(study=study_of(constraints), runs=runs))


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (["a < b", "a * > 1"], r"constraints\[1\]: cannot read .* Write one inequality"),
        (["0.1 < a < 0.5"], "Write one inequality in each"),
        (["a < b and b < 0.5"], "Write one inequality in each"),
        (["a == b"], "Write one inequality in each"),
        (["a + b"], "compares nothing"),
        (["aa < 1"], 'neither .parameters. nor simulator.fixed. Did you mean "a"'),
        (["c > 1"], "names no entry of"),
        (["a < b", "a > c"], 'meets "a > c". Correct that'),
        (["a < b", "a > b + 0.1"], r'meets "a < b" and "a > b \+ 0.1" together'),
        ([1], r"constraints\[0\]"),
    ],
)
def test_a_constraint_that_cannot_be_read_or_met_is_refused(constraints, message):
    with pytest.raises(InputError, match=message):
        study_of(constraints)


def test_fixed_values_count_and_what_cannot_be_worked_out_is_not_allowed():
    space = study_of("sqrt(a - b) * c < 1").space
    assert space.allows(np.array([[0.5, 0.3], [0.6, 0.3], [0.2, 0.3]])).tolist() == [1, 0, 0]
    assert space.allowed_share == pytest.approx(0.5 - 0.75**2 / 2, abs=0.01)


@pytest.mark.parametrize("kind", ["maximin", "symmetric", "sobol"])
def test_a_design_fills_what_is_allowed(kind):
    study = study_of(["a * b > 2"], MIXED, design={"kind": kind})
    x = design(study, 12)
    assert len(x) == 12 and study.space.first_fault(x) is None
    assert pdist(study.space.to_unit(x)).min() > 0.01 and len(set(x[:, 1])) >= 5


def test_a_design_finds_a_sliver_and_the_few_whole_points():
    x = design(study_of(["a + b < 0.02"]), 20)
    assert len(x) == 20 and x.sum(axis=1).max() < 0.02
    whole = study_of(["a + b <= 3"], dict.fromkeys("ab", MIXED["b"]), design={"kind": "sobol"})
    assert sorted(design(whole, 20).tolist()) == [[1, 1], [1, 2], [2, 1]]


@pytest.mark.parametrize("constraint", ["a < b", "a + b < 0.2", "a + b < 0.03"])
def test_a_sobol_design_that_grows_keeps_its_runs(constraint):
    study = study_of([constraint], design={"kind": "sobol"})
    large = design(study, 40)
    for points in (1, 3, 7, 20):
        np.testing.assert_array_equal(design(study, points), large[:points])


def test_a_constraint_added_later_keeps_the_runs_that_meet_it():
    before, study = design(study_of([], design={"kind": "symmetric"}), 10), study_of(["a < b"])
    after = design(study, 10, before)
    kept = before[study.space.allows(before)]
    assert len(after) == 10 and study.space.allows(after).all()
    np.testing.assert_array_equal(after[: len(kept)], kept)
    np.testing.assert_array_equal(design(study, 10, np.vstack([before, after])), after)


def test_a_design_file_that_breaks_a_constraint_is_refused(tmp_path):
    (tmp_path / "x.csv").write_text("a,b\n0.1,0.2\n0.5,0.25\n")
    with pytest.raises(InputError, match=r'a = 0\.5, b = 0\.25 breaks the constraint "a < b"'):
        study_of(["a < b"], directory=tmp_path, design={"file": "x.csv"})


@pytest.mark.parametrize(("constraint", "parameters"), [("a < b", SQUARE), ("a * b > 2", MIXED)])
def test_confining_moves_only_what_is_outside_and_not_far(constraint, parameters):
    space = study_of([constraint], parameters).space
    unit = space.snap(sobol(200, 2, np.random.default_rng(0)))
    confined, inside = space.confine(unit), space.allows_unit(unit)
    assert space.allows_unit(confined).all()
    np.testing.assert_allclose(confined[inside], unit[inside])
    nearest = np.linalg.norm(unit[:, None] - unit[inside], axis=2).min(axis=1)
    assert (np.linalg.norm(confined - unit, axis=1) < nearest + 0.05).all()


def test_the_classifier_finds_a_gradual_chance():
    rng = np.random.default_rng(0)
    x = np.repeat(sobol(50, 2, rng), 10, axis=0)
    chance = expit(6 * (x[:, 0] - 0.5))
    found = Classifier.fit(x, rng.random(len(x)) < chance).log_chance(x)
    assert np.abs(np.exp(found) - chance).mean() < 0.05


@pytest.mark.parametrize("unlucky", [0, 0.2])
@pytest.mark.parametrize(
    "fails", [lambda a, b: a * b < 0.15, lambda a, b: np.hypot(a - 0.5, b - 0.5) < 0.3]
)
def test_the_edge_of_failure_is_found_even_among_failures_at_random(fails, unlucky):
    rng = np.random.default_rng(0)
    x, trial = np.repeat(sobol(64, 2, rng), 4, axis=0), rng.random((2000, 2))
    viable = viable_after(x, fails(*x.T) | (rng.random(len(x)) < unlucky))
    assert np.mean(viable(trial) == fails(*trial.T)) < 0.08
    assert viable.share == pytest.approx(fails(*trial.T).mean(), abs=0.06)
    assert "The region keeps out" in next(viable.warnings("region"))


@pytest.mark.parametrize(
    ("points", "replicates", "chance"), [(20, 10, 0.3), (30, 1, 0.2), (200, 1, 0.6)]
)
def test_failures_at_random_rule_nothing_out(points, replicates, chance):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x = np.repeat(sobol(points, 2, rng), replicates, axis=0)
        assert not list(viable_after(x, rng.random(len(x)) < chance).warnings("region"))


def test_failures_that_a_constraint_explains_need_no_warning():
    x = sobol(64, 2, np.random.default_rng(0))
    viable = viable_after(x, x[:, 0] >= x[:, 1], ["a < b"])
    assert viable.classifier is None
    np.testing.assert_array_equal(viable(x), x[:, 0] < x[:, 1])
