import math
import pickle

import cloudpickle
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.integrate import solve_ivp

from trajecta.simulators import Change, SimulatorError
from trajecta.simulators.compartments import Compartments, Output, Transition
from trajecta.simulators.expressions import evaluate, parse

METHODS = ["exact", "tau"]


def model(states, *transitions, **options):
    return Compartments(states=states, transitions=transitions, **options).model()


def finals(simulator, output, time, count, params=None):
    return np.array([simulator(params or {}, seed, [time])[output][0] for seed in range(count)])


MEANINGS = {
    "1 + 2 * x - 8 / 4 / 2": 6,
    "-x ^ 2": -9,
    "2 ** -1 + 2 ^ 3 ^ 2": 512.5,
    "(1 + x) * .5e1 - 1_000": -980,
    "exp(log(x)) + sqrt(4) + abs(-x) + floor(2.7)": 10,
    "sin(pi / 2) + cos(0)": 2,
    "min(x, 5, 2) + max(x, -1)": 5,
    "(x < 3) + 2 * (x <= 3) + 4 * (x > 2) + 8 * (x >= 4)": 6,
    "piecewise(x, 10, 1, 20, 3, 30, 4, 40) + piecewise(x, 1, 5, 1 / 0)": 31,
    "lambda * β": 0.5,
    "x / 0": math.inf,
    "max(0 / 0, 1)": math.nan,
    "min(1, log(-1))": math.nan,
}


def test_expressions_mean_the_same_checked_and_compiled():
    params = {"x": 3.0, "lambda": 2.0, "β": 0.25}
    outputs = {text: Output(text) for text in MEANINGS}
    compiled = model({"A": 1}, Transition("A", None, rate=1), outputs=outputs)(params, 1, [0])
    for text, value in MEANINGS.items():
        assert evaluate(parse(text), params) == pytest.approx(value, nan_ok=True), text
        assert compiled[text][0] == pytest.approx(value, nan_ok=True), text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beta S", 'expected an operator, but found "S" at character 6'),
        ("beta *", "but found the end"),
        ("(a + b", r'expected "\)"'),
        ("a < b < c", "expected an operator"),
        ("open('file')", '"open" is not a function'),
        ("np.exp(1)", 'found "."'),
        ("S[0]", r'found "\["'),
        ("expp(1)", 'Did you mean "exp"'),
        ("exp(1, 2)", "takes one argument"),
        ("piecewise(t, 1, 2)", "pairs of a threshold"),
        ("+".join("a" * 500), "too long"),
        ("(" * 399, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_text_outside_the_grammar_is_refused(text, message):
    with pytest.raises(SimulatorError, match=message):
        parse(text)


TERMS = st.recursive(
    st.sampled_from(["x", "2.0", "0.7", "5e0"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "*-"]), inner).map("".join),
        inner.map("({})".format),
    ),
)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(TERMS)
def test_arithmetic_agrees_with_pythons(text):
    try:
        expected = eval(text, {"x": 3.0})
    except ZeroDivisionError:
        return
    assert evaluate(parse(text), {"x": 3.0}) == expected


@pytest.mark.parametrize("method", METHODS)
def test_a_few_people_pass_through_competing_exits_and_a_chain_with_the_right_law(method):
    chain = model(
        {"A": 4, "B": 0, "C": 0},
        Transition("B", "C", per_person=0.6),
        Transition("A", None, per_person=0.2),
        Transition("A", "B", per_person=0.3),
        method=method,
    )
    in_b = 0.3 / (0.6 - 0.5) * (math.exp(-0.5 * 3) - math.exp(-0.6 * 3))
    in_c = 0.6 * (1 - math.exp(-0.5 * 3)) - in_b
    seen = np.bincount(finals(chain, "C", 3, 10_000).astype(int), minlength=5)
    assert stats.chisquare(seen, 10_000 * stats.binom(4, in_c).pmf(range(5))).pvalue > 0.001


@pytest.mark.parametrize("method", METHODS)
def test_arrivals_at_a_rate_that_depends_on_time_are_poisson(method):
    arrivals = model({"A": 0}, Transition(None, "A", rate="t + 5 * (t >= 2)"), method=method)
    counts = finals(arrivals, "A", 4, 3000)
    assert counts.mean() == pytest.approx(18, abs=0.3)
    assert counts.var() == pytest.approx(18, rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_an_sir_epidemic_takes_off_and_ends_as_theory_says(method):
    sir = model(
        {"S": 2999, "I": 1, "R": 0},
        Transition("S", "I", rate="0.4 * S * I / N"),
        Transition("I", "R", rate="0.2 * I"),
        define={"N": "S + I + R"},
        method=method,
    )
    sizes = finals(sir, "R", 250, 1500) / 3000
    final_size = optimize.brentq(lambda z: z - 1 + math.exp(-2 * z), 0.1, 1)
    assert (sizes > 0.2).mean() == pytest.approx(1 - 1 / 2, abs=0.045)
    assert sizes[sizes > 0.2].mean() == pytest.approx(final_size, abs=0.003)


def test_halving_the_step_quarters_the_error_of_the_mean_even_round_a_cycle():
    def drift(_, y):
        infection = 0.8 * y[0] * y[1]
        return [0.1 * (1 - y[0] - y[1]) - infection, infection - 0.3 * y[1]]

    days = np.arange(41)
    exact = solve_ivp(drift, (0, 40), [0.999, 0.001], t_eval=days, rtol=1e-10, atol=1e-12).y[1]
    errors = []
    for step in (0.5, 0.25, 0.125):
        sirs = model(
            {"S": 0.999e14, "I": 0.001e14, "R": 0},
            Transition("S", "I", per_person="0.8 * I / 1e14"),
            Transition("I", "R", per_person=0.3),
            Transition("R", "S", per_person=0.1),
            step=step,
        )
        errors.append(np.abs(sirs({}, 1, days)["I"] / 1e14 - exact).max())
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.15)


@pytest.mark.parametrize("method", METHODS)
def test_people_are_conserved_and_never_negative_under_rates_far_too_fast_for_the_step(method):
    loop = model(
        {"A": 50, "B": 0, "C": 0},
        Transition("A", "B", per_person=40),
        Transition("A", "C", rate=100),
        Transition("B", "A", rate="B * (B - 1)"),
        Transition("C", "A", per_person=0.5),
        method=method,
    )
    counts = np.array([[*loop({}, seed, np.arange(20) / 2).values()] for seed in range(20)])
    assert (counts.sum(axis=1) == 50).all()
    assert counts.min() == 0
    assert (counts == counts.round()).all()


def test_a_time_that_is_a_multiple_of_the_step_only_in_decimal_gets_that_step():
    arrivals = model({"A": 0}, Transition(None, "A", rate=1e9), step=0.1)
    np.testing.assert_allclose(arrivals({}, 1, [0.29, 0.3, 0.7])["A"], [2e8, 3e8, 7e8], rtol=1e-3)


def test_outputs_count_named_transitions_and_take_their_kind_from_what_they_read():
    deaths = model(
        {"A": "n / 2", "B": "n / 2"},
        Transition("A", None, per_person=0.1, name="death"),
        Transition("B", None, per_person="k", name="death"),
        outputs={
            "alive": Output("A + B"),
            "seen": Output("share * death"),
            "new": Output("death", "new"),
        },
    )
    assert deaths.outputs == {"alive": "level", "seen": "cumulative", "new": "new"}
    params = {"n": 999.4, "k": 0.2, "share": 0.5}
    run = deaths(params, 1, np.arange(10))
    np.testing.assert_array_equal(run["seen"], (1000 - run["alive"]) / 2)
    np.testing.assert_array_equal(run["new"].cumsum(), 1000 - run["alive"])
    np.testing.assert_array_equal(deaths(params, 1, [4, 9])["new"], run["new"][[4, 9]])
    for name in ("n", "share"):
        with pytest.raises(SimulatorError, match="holds for a whole run"):
            deaths(params, 1, [9], changes=[Change(3, {name: 1})])


@pytest.mark.parametrize("method", METHODS)
def test_a_rate_that_turns_negative_stops_the_run_and_is_named(method):
    fading = model({"A": 0}, Transition(None, "A", rate="3 - t"), method=method)
    fading.validate({}, [9])
    with pytest.raises(
        SimulatorError, match=r"transitions\[0\] \(outside to A\) is negative.*time 3"
    ):
        fading({}, 1, [9])


def test_a_population_that_explodes_fails_rather_than_overflows():
    with pytest.raises(SimulatorError, match="runs away"):
        model({"A": 10}, Transition(None, "A", rate="A"))({}, 1, [1000])


def test_the_longest_expression_allowed_can_be_sent_to_a_worker_and_run():
    states = {f"A{index}": 1 for index in range(200)}
    outputs = {"all": Output("+".join(states))}
    long = model(states, Transition("A0", "A1", rate=1), outputs=outputs)
    long.validate({}, [3])
    assert pickle.loads(cloudpickle.dumps(long))({}, 1, [3])["all"] == 200
