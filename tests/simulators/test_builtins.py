"""Each built-in against something that shares no code with it."""

import math
import random

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

from trajecta.simulators import Change, Reseed, SimulatorError, builtin
from trajecta.simulators.liberia import CENSUS, COUNTIES, synthesize
from trajecta.simulators.models.grid_sir import cells


def runs(name, params, times, count, output, first_seed=0):
    model = builtin(name).select([output])
    return np.array(
        [model(params, seed, times)[output] for seed in range(first_seed, first_seed + count)]
    )


def assert_same_mean(ours, theirs):
    error = np.sqrt(ours.var(axis=0) / len(ours) + theirs.var(axis=0) / len(theirs))
    assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= 4 * error).all()


CHICAGO_DAYS = [20, 40, 60, 80, 100]


def test_a_vast_chicago_follows_the_mean_field_equations():
    scale = 10**6
    params = {"population": 2_456_274 * scale, "initial_infected": 10 * scale}
    run = builtin("chicago_seir")(params, 1, CHICAGO_DAYS)
    admissions, deaths = [37, 2323, 5048, 6953, 7948], [1, 180, 710, 1164, 1466]
    np.testing.assert_allclose(run["hospitalizations"] / scale, admissions, rtol=0.002, atol=0.5)
    np.testing.assert_allclose(run["deaths"] / scale, deaths, rtol=0.002, atol=0.5)


def test_chicago_can_match_the_citys_admissions(real_data):
    table = pd.read_csv(real_data("chicago_covid_daily.csv"), parse_dates=["Date"])
    day = (table["Date"] - pd.Timestamp("2020-02-22")).dt.days
    real = [table["Hospitalizations - Total"][day <= each].sum() for each in CHICAGO_DAYS]
    ours = runs("chicago_seir", {"transmission": 1.05}, CHICAGO_DAYS, 50, "hospitalizations")
    assert np.sqrt(((np.log1p(ours) - np.log1p(real)) ** 2).mean(axis=1)).min() < 0.25


@pytest.mark.parametrize(
    ("name", "parameter", "value", "output", "time", "others"),
    [
        ("chicago_seir", "transmission", 1.0, "hospitalizations", 60, {}),
        ("birth_death", "birth", 0.06, "population", 15, {}),
        ("sirs", "infection", 0.5, "recovered", 25, {}),
        ("ebola_abm", "transmissibility", 6e-5, "cases", 100, {"population": 100_000}),
        ("grid_sir", "ptrans", 0.05, "susceptible", 10, {}),
    ],
)
def test_one_seed_gives_nearby_runs_at_nearby_parameters(
    name, parameter, value, output, time, others
):
    here, near = (
        runs(name, {parameter: x, **others}, [time], 60, output)[:, 0]
        for x in (value, 1.005 * value)
    )
    assert np.corrcoef(here, near)[0, 1] > 0.97


@pytest.mark.parametrize(("birth", "death"), [(0.08, 0.04), (0.01, 0.12), (0.06, 0.06)])
def test_birth_death_has_the_closed_form_moments(birth, death):
    sizes = runs("birth_death", {"birth": birth, "death": death}, [15], 4000, "population")
    growth = math.exp(15 * (birth - death))
    variance = 3000 * birth
    if birth != death:
        variance = 100 * growth * (growth - 1) * (birth + death) / (birth - death)
    assert sizes.mean() == pytest.approx(100 * growth, abs=4 * math.sqrt(variance / 4000))
    assert sizes.var() == pytest.approx(variance, rel=4 * math.sqrt(2 / 4000))


def test_a_small_sirs_obeys_the_master_equation_through_a_change_and_a_new_seed():
    states = [(s, i) for s in range(7) for i in range(7 - s)]

    def generator(infection):
        q = np.zeros((len(states), len(states)))
        for row, (s, i) in enumerate(states):
            moves = {
                (s - 1, i + 1): infection * s * i / 6,
                (s, i - 1): i / 2,
                (s + 1, i): 6 - s - i,
            }
            for state, rate in moves.items():
                if rate:
                    q[row, states.index(state)] = rate
        return q - np.diag(q.sum(axis=1))

    law = (linalg.expm(0.7 * generator(3)) @ linalg.expm(1.3 * generator(1)))[states.index((4, 2))]
    params = {"infection": 3, "recovery": 0.5, "waning": 1, "population": 6, "initial_infected": 2}
    seen, changes = np.zeros(len(states)), [Change(0.7, {"infection": 1})]
    for seed in range(8000):
        run = builtin("sirs")(params, seed, [2], reseed=Reseed(1.1, seed + 8000), changes=changes)
        seen[states.index((run["susceptible"][0], run["infected"][0]))] += 1
    assert stats.chisquare(seen, 8000 * law).pvalue > 0.001


def test_sirs_agrees_with_hmers_runs(real_data):
    table = pd.read_csv(real_data("hmer_sirs_stochastic_training.csv"))
    scores = []
    for (infection, recovery, waning), theirs in table.groupby(["aSI", "aIR", "aSR"]):
        params = {"infection": infection, "recovery": recovery, "waning": waning}
        ours = runs("sirs", params, [25], 100, "recovered", first_seed=100 * len(scores))[:, 0]
        scores.append(stats.ttest_ind(ours, theirs["R25"], equal_var=False).statistic)
    assert abs(np.mean(scores)) < 3.5 / math.sqrt(30)
    assert np.std(scores) < 1.5


def test_h1n1_gives_two_waves_of_the_size_worked_out_from_its_equations():
    run = builtin("h1n1_seir").select(["consultations", "infections"])({}, 0, np.arange(251))
    expected = [22.8, 186, 5338, 5876, 34_298]
    np.testing.assert_allclose(run["consultations"][[10, 50, 83, 125, 180]], expected, rtol=0.005)
    assert run["consultations"].argmax() == 168
    assert run["infections"][-1] / 7_753_600 == pytest.approx(0.497, abs=0.001)


def test_h1n1_without_holidays_grows_at_its_growth_rate_to_the_final_size():
    params = {
        "growth_rate": 0.1,
        "infectious_period": 3,
        "summer_reduction": 0,
        "holiday_reduction": 0,
    }
    run = builtin("h1n1_seir").select(["consultations", "infections"])(params, 0, [30, 40, 900])
    assert math.log(run["consultations"][1] / run["consultations"][0]) / 10 == pytest.approx(
        0.1, rel=0.05
    )
    r0 = 0.3 * 1.1**2 / (1 - 1.15**-2)
    # The model's daily risk, 1 - exp(-force), is about 1% below the force of infection at the peak.
    assert run["infections"][-1] / 7_753_600 == pytest.approx(final_size(r0), rel=0.015)


def final_size(r0):
    return optimize.brentq(lambda z: z - 1 + math.exp(-r0 * z), 0.01, 1)


def grid_by_the_book(rng, steps):
    """60 agents on a 5 x 4 torus, taking their turns one by one."""
    moves = [(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1) if x or y]
    place = [(rng.randrange(5), rng.randrange(4)) for _ in range(60)]
    state = ["I" if rng.random() < 0.05 else "S" for _ in place]
    ends = [int(rng.gauss(2, 1.5)) for _ in place]
    counts = []
    for step in range(steps):
        for agent in rng.sample(range(60), 60):
            if state[agent] == "I" and rng.random() < 0.1:
                state[agent] = "D"
            elif state[agent] == "I" and step >= ends[agent]:
                state[agent] = "R"
            (x, y), (right, up) = place[agent], rng.choice(moves)
            place[agent] = ((x + right) % 5, (y + up) % 4)
            for other in range(60) if state[agent] == "I" else ():
                if place[other] == place[agent] and state[other] == "S" and rng.random() < 0.5:
                    state[other] = "I"
                    ends[other] += step
        counts.append([state.count(each) for each in "SID"])
    return counts


SMALL_GRID = {
    "population": 60, "width": 5, "height": 4, "p_infected_initial": 0.05,
    "ptrans": 0.5, "death_rate": 0.1, "recovery_days": 2, "recovery_sd": 1.5,
}  # fmt: skip


def test_the_grid_has_the_law_of_agents_taking_turns_one_by_one():
    rng = random.Random(1)
    theirs = np.array([grid_by_the_book(rng, 5) for _ in range(1500)])
    for column, output in enumerate(["susceptible", "infected", "deaths"]):
        assert_same_mean(
            runs("grid_sir", SMALL_GRID, range(1, 6), 4000, output), theirs[..., column]
        )


def test_the_grids_pictures_are_of_the_same_run_and_only_the_dead_stand_still():
    pictures, totals = (run(SMALL_GRID, 3, range(40)) for run in (cells, builtin("grid_sir")))
    for name, values in totals.items():
        assert pictures[name].shape == (40, 4, 5)
        np.testing.assert_array_equal(pictures[name].sum(axis=(1, 2)), values)
    assert (pictures["removed"][-1] != pictures["removed"][-2]).any()
    dead = cells(SMALL_GRID | {"recovery_days": 1e5, "death_rate": 0.5}, 3, [60, 61])["removed"]
    assert dead.any()
    np.testing.assert_array_equal(dead[0], dead[1])


def test_liberia_has_the_census_counties_and_consistent_households_and_places():
    assert builtin("ebola_abm").parameters["population"].default == CENSUS == 3_476_608
    country = synthesize(100_000)
    agents = country.agents
    expected = [county.people / CENSUS * 100_000 for county in COUNTIES]
    np.testing.assert_allclose(np.bincount(agents["county"]), expected, atol=1)
    heads = np.flatnonzero(agents["rank"] == 0)
    np.testing.assert_array_equal(np.diff(heads, append=100_000), agents["household"][heads])
    assert 100_000 / len(heads) == pytest.approx(5.1, abs=0.05)
    listed = np.repeat(np.arange(len(country.place_starts) - 1), np.diff(country.place_starts))
    np.testing.assert_array_equal(agents["place"][country.members], listed)
    assert len(set(country.members)) == np.count_nonzero(agents["place"])


NO_CONTACT = {
    "population": 100_000, "response_strength": 0, "travel": 0,
    "household_minutes": 0, "place_minutes": 0, "community_minutes": 0,
}  # fmt: skip


@pytest.mark.parametrize(("delay", "isolated"), [(100, 0.3), (2.5, 0.3)])
def test_ebola_in_well_mixed_counties_obeys_the_final_size_relation(delay, isolated):
    days_ill = 0.708 * 9 + 0.292 * 16
    days_free = min(delay, days_ill)  # Hardly any illness is over within 2.5 days.
    minutes = 2 / 5e-5 / (days_free + isolated * (days_ill - days_free))
    params = NO_CONTACT | {
        "transmissibility": 5e-5, "community_minutes": minutes, "initial_infected": 400,
        "hospital_delay": delay, "hospital_infectiousness": isolated,
    }  # fmt: skip
    run = builtin("ebola_abm").select(["cases", "infections", "deaths"])(params, 1, [2000])
    assert run["cases"][0] / 100_000 == pytest.approx(final_size(2), abs=0.012)
    assert run["cases"] == run["infections"]
    assert run["deaths"][0] / run["cases"][0] == pytest.approx(0.708, abs=0.006)


def test_ebola_spreads_only_as_far_as_its_settings_reach():
    def reach(count, **params):
        model = builtin("ebola_abm").select(f"cases_{county.name}" for county in COUNTIES)
        params = NO_CONTACT | {"transmissibility": 1e-3, "initial_infected": 1} | params
        return np.array([[*model(params, seed, [900]).values()] for seed in range(count)])[..., 0]

    # Someone picked at random lives in a household of E[n²] / E[n] people.
    at_home = reach(500, household_minutes=1440).sum(axis=1)
    assert at_home.mean() == pytest.approx(5.1 + 4.1 / 5.1, abs=0.35)
    assert 100 < reach(20, place_minutes=3000).max() < 200
    assert np.count_nonzero(reach(1, community_minutes=500)) == 1
    assert np.count_nonzero(reach(1, community_minutes=500, travel=0.1)) == len(COUNTIES)


def test_each_of_the_papers_inputs_enlarges_the_ebola_epidemic():
    def size(params):
        return np.log(runs("ebola_abm", params | {"population": 200_000}, [70], 60, "cases")).mean()

    ranges = {
        "transmissibility": (3e-5, 8e-5), "initial_infected": (1, 20), "hospital_delay": (2, 10),
        "hospital_infectiousness": (0.1, 0.8), "travel": (0, 2),
    }  # fmt: skip
    for name, (low, high) in ranges.items():
        assert size({name: high}) > size({name: low}) + 0.2


def test_one_ebola_setting_can_die_out_or_take_off():
    cases = runs("ebola_abm", {"initial_infected": 1, "population": 500_000}, [392], 30, "cases")
    assert cases.min() < 10
    assert cases.max() > 1000


@pytest.mark.parametrize(
    ("name", "params", "times", "message"),
    [
        ("chicago", {}, [1], 'Did you mean "chicago_seir"'),
        ("sirs", {"infecton": 1}, [1], 'no parameter "infecton". Did you mean "infection"'),
        ("sirs", {"recovery": -1}, [1], "recovery must be at least 0, not -1"),
        ("sirs", {"waning": math.nan}, [1], "waning must be at least 0, not nan"),
        ("sirs", {"initial_infected": 2000}, [1], "State S would start with -1000 people"),
        ("sirs", {}, [2, 1], "increasing order"),
        ("sirs", {}, [-1, 1], "from -1 to 1"),
        ("grid_sir", {"ptrans": 1.5}, [1], "ptrans must be between 0 and 1"),
        ("ebola_abm", {"initial_infected": 2.5}, [1], "whole number.*integer = true"),
        ("ebola_abm", {"initial_infected": 200, "population": 100}, [1], "cannot exceed"),
        ("chicago_seir", {"time_to_hospital": 1}, [99], r"\(V to H1\) is negative"),
    ],
)
def test_impossible_input_is_refused_both_before_and_in_a_run(name, params, times, message):
    with pytest.raises(SimulatorError, match=message):
        builtin(name).validate(params, times)
    with pytest.raises(SimulatorError, match=message):
        builtin(name)(params, 1, times)


def test_impossible_branches_and_seeds_are_refused():
    model = builtin("sirs")
    with pytest.raises(SimulatorError, match="population holds for a whole run"):
        model({}, 1, [9], changes=[Change(5, {"population": 10})])
    with pytest.raises(SimulatorError, match="cannot branch at time -1"):
        model({}, 1, [9], reseed=Reseed(-1, 2))
    with pytest.raises(SimulatorError, match="seed must lie between"):
        model({}, -1, [9])


def test_changes_accumulate_in_order_of_time_however_they_are_listed():
    changes = [Change(20, {"death": 0}), Change(10, {"birth": 0})]
    sizes = builtin("birth_death")({}, 1, np.arange(10, 41), changes=changes)["population"]
    assert (np.diff(sizes) <= 0).all()
    assert sizes[0] > sizes[10] == sizes[-1]
