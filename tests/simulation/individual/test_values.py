"""Values on lives of fixed length, against integrals worked out another way."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import hesimstats as hs

AGE, RATE = hs.column("age"), 0.04
# Well until 2.3, Sick until 7.1.
LIFE = {"Well": {"Sick": hs.after(2.3)}, "Sick": {"Dead": hs.after(4.8)}}
TIMES = [0.5, 1, 2.3, 3, 6.9, 20]


def model(value, transitions=LIFE, **changes):
    settings = {"strategies": ["S"], "patients": {"age": [60.4]}, "costs": {"x": value}}
    settings |= {"discount": hs.Discount(RATE, compounding="continuous")}
    return hs.IndividualModel(transitions, **(settings | changes))


def integral(function, low=0.0, high=7.1, rate=RATE):
    jumps = [t for t in (*range(8), 0.6, 1.6, 2.3, 2.55, 3.3, 4.6) if low < t < high]
    return quad(lambda t: function(t) * np.exp(-rate * t), low, high, points=jumps or None)[0]


def in_state(t):
    return t if t < 2.3 else t - 2.3


FLOWS = {
    "constant": (7, lambda t: 7),
    "time": (hs.steps(hs.time, {0: 5, 1: 0, 3.3: 2}), lambda t: 5 * (t < 1) + 2 * (t >= 3.3)),
    "in state": (hs.steps(hs.time_in_state, {0: 3, 1: 1}), lambda t: 3 if in_state(t) < 1 else 1),
    "age": (hs.steps(AGE + hs.time, {0: 1, 62: 2, 65: 4}), lambda t: 1 + (t > 1.6) + 2 * (t > 4.6)),
    "two clocks": ((hs.time > 1) * (hs.time_in_state > 1), lambda t: (t > 1) * (in_state(t) > 1)),
    "whole years": (np.floor(hs.time), np.floor),
    "entry": (hs.entry_time * 2, lambda t: 4.6 * (t > 2.3)),
    "visits": (hs.visits("Sick") + hs.visits("Well"), lambda t: 1 + (t > 2.3)),
    "smooth": (1 - 1e-4 * (AGE + hs.time) ** 2, lambda t: 1 - 1e-4 * (60.4 + t) ** 2),
    "smooth in state": (np.exp(-hs.time_in_state), lambda t: np.exp(-in_state(t))),
    "smooth in both": (hs.time * hs.time_in_state, lambda t: t * in_state(t)),
    "smooth times steps": (
        (AGE + hs.time) ** 2 * hs.steps(hs.time_in_state, {0: 3, 1: 1, 6: 9}),
        lambda t: (60.4 + t) ** 2 * (3 if in_state(t) < 1 else 1),
    ),
    "smooth with a jump": (hs.where(hs.time < 3.3, hs.time**2, 0), lambda t: t**2 * (t < 3.3)),
    "undefined after death": (np.log(7.6 - hs.time), lambda t: np.log(7.6 - t)),
}


@pytest.mark.parametrize("horizon", [None, 30])
@pytest.mark.parametrize("name", FLOWS)
def test_flows(name, horizon):
    value, function = FLOWS[name]
    outcomes = model(value, horizon=horizon).simulate(replicates=40, times=TIMES)
    close = {"rel": 1e-5 if "after" in name else 1e-7 if "smooth" in name else 1e-12, "abs": 1e-13}
    assert outcomes.totals()["x"].item() == pytest.approx(integral(function), **close)
    plain = outcomes.totals(discounted=False)["x"].item()
    assert plain == pytest.approx(integral(function, rate=0), **close)
    by_state = [integral(function, 0, 2.3), integral(function, 2.3), 0]
    assert outcomes.by_state()["x"].tolist() == pytest.approx(by_state, **close)
    edges = [0, *TIMES[:-1], 7.1]
    by_time = [*(integral(function, *pair) for pair in pairwise(edges)), 0]
    assert outcomes.by_time()["time"].tolist() == [0, *TIMES]
    assert outcomes.by_time()["x"].tolist() == pytest.approx(by_time, **close)


def test_a_smaller_step_integrates_more_closely():
    built, exact = model(np.sqrt(hs.time)), integral(np.sqrt)
    coarse, fine = (
        abs(built.simulate(replicates=1, step=step).totals()["x"].item() - exact)
        for step in (1, 0.01)
    )
    assert fine < coarse / 100


def test_a_smooth_value_that_is_uncertain():
    decay = hs.Uniform(0.1, 0.5, name="decay")
    outcomes = model(np.exp(-decay * hs.time)).simulate(4, seed=1, replicates=50)
    rate = outcomes.parameters["decay"] + RATE
    np.testing.assert_allclose(outcomes.totals()["x"], -np.expm1(-rate * 7.1) / rate, rtol=1e-8)


@pytest.mark.parametrize(
    ("value", "payments"),
    [
        (hs.once(4), {0: 4}),
        (hs.once(4, entering="Sick"), {2.3: 4}),
        (hs.once(4, leaving=["Well", "Sick"]), {2.3: 4, 7.1: 4}),
        (hs.once(hs.time_in_state, entering="Dead"), {7.1: 4.8}),
        (hs.once(AGE + hs.time, at=[1, 2.3, 7.1, 9]), {1: 61.4, 2.3: 62.7}),
        ({"Sick": hs.once(1 + hs.time_in_state, at=[1, 2.3, 3])}, {2.3: 1, 3: 1.7}),
    ],
)
def test_one_off_amounts(value, payments):
    outcomes = model(value).simulate(replicates=3, times=TIMES)
    expected = sum(amount * np.exp(-RATE * t) for t, amount in payments.items())
    assert outcomes.totals()["x"].item() == pytest.approx(expected)
    assert outcomes.totals(discounted=False)["x"].item() == pytest.approx(sum(payments.values()))
    assert outcomes.by_time()["x"].sum() == pytest.approx(expected)


def test_an_amount_at_the_horizon_and_on_death_at_the_age_limit():
    value = [hs.once(1, at="horizon"), hs.once(10, entering="Dead")]
    built = model(
        value, patients={"age": [60, 69]}, horizon=5, max_age=70, discount=0, groups="age"
    )
    assert built.simulate(replicates=2).totals(by_group=True)["x"].tolist() == [1, 10]


@pytest.mark.parametrize("value", [1, 1 + 0 * hs.time, 1 + 0 * hs.time_in_state])
def test_separate_and_stepped_discount_rates(value):
    discount = hs.Discount(hs.steps(hs.time, {0: 0.05, 3.3: 0.01}), effects=0.015)
    totals = model(value, discount=discount, outcomes={"years": 1}).simulate(replicates=40).totals()
    costs = integral(lambda t: 1.05 ** -min(t, 3.3) * 1.01 ** -max(t - 3.3, 0), rate=0)
    assert totals["x"].item() == pytest.approx(costs)
    assert totals["qalys"].item() == pytest.approx((1 - 1.015**-7.1) / np.log(1.015))
    assert totals["years"].item() == pytest.approx(7.1)


def test_a_tiny_discount_rate_loses_no_digits():
    totals = model(1, discount=1e-14).simulate(replicates=1).totals()
    assert totals["x"].item() == pytest.approx(7.1, rel=1e-12)


@pytest.mark.parametrize("value", [1 / (AGE - 60.4), np.log(hs.time - 1), hs.once(1 / hs.time)])
def test_a_value_that_is_not_a_number_is_refused(value):
    with pytest.raises(hs.InputError, match=r"costs\[x\].*finite"):
        model(value).simulate(replicates=2)


def exponential(rate):
    return hs.curve("exponential", rate=rate)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (hs.during(exponential(0.5), 10), integral(lambda t: 10 * np.exp(-0.5 * t))),
        (hs.during(exponential(0.5), 1, until=3.3), integral(lambda t: np.exp(-0.5 * t), 0, 3.3)),
        (hs.during(hs.after(1.6), AGE), integral(lambda t: 60.4, 0, 1.6)),
        ({"Well": hs.during(exponential(0.5), 1)}, integral(lambda t: np.exp(-0.5 * t), 0, 2.3)),
        (
            hs.during(exponential(0.5), hs.once(2, at=[0, 1, 2]), until=2),
            2 + 2 * np.exp(-0.5 - RATE),
        ),
    ],
)
def test_time_on_treatment(value, expected):
    outcomes = model(value).simulate(replicates=2, step=0.1, times=TIMES)
    assert outcomes.totals()["x"].item() == pytest.approx(expected, rel=1e-8)
    assert outcomes.by_time()["x"].sum() == pytest.approx(expected, rel=1e-8)


def test_an_uncertain_stopping_rule():
    value = hs.during(exponential(0.5), 1, until=hs.Uniform(1, 3, name="stop"))
    outcomes = model(value, discount=0).simulate(5, seed=1, replicates=1)
    expected = -2 * np.expm1(-0.5 * outcomes.parameters["stop"])
    np.testing.assert_allclose(outcomes.totals()["x"], expected, rtol=1e-8)


DYING = {"Alive": {"Dead": exponential(hs.column("risk"))}}
# The same survival, in states whose shares have to be simulated.
MOVING = {"Alive": {"Later": exponential(1)} | DYING["Alive"], "Later": DYING["Alive"]}


@pytest.mark.parametrize(("transitions", "error"), [(DYING, 1e-7), (MOVING, 0.01)])
def test_treatment_is_capped_by_each_patients_own_survival(transitions, error):
    patients = {"risk": [0.1, 2.0]}
    built = model(hs.during(exponential(0.5), 1), transitions, patients=patients, discount=0)
    assert built.simulate().totals()["x"].item() == pytest.approx((2 + 0.5) / 2, rel=error)


def test_treatment_in_a_first_state_has_no_simulation_noise():
    patients = pd.DataFrame({"risk": np.linspace(0.1, 2, 80), "age": np.linspace(60, 69.5, 80)})
    value = {"Alive": hs.during(exponential(1.5), 1)}
    start = {"Alive": 0.5, "Later": 0.5}
    built = model(value, MOVING, patients=patients, discount=0, max_age=70)
    rate, years = np.maximum(patients["risk"] + 1, 1.5), 70 - patients["age"]
    expected = np.mean(-np.expm1(-rate * years) / rate)
    assert built.simulate(2, seed=1).totals()["x"].tolist() == pytest.approx([expected] * 2)
    halved = built.replace(start=start, costs={"x": {"Alive": hs.during(exponential(0), 1)}})
    expected = np.mean(-np.expm1(-(patients["risk"] + 1) * years) / (patients["risk"] + 1)) / 2
    assert halved.simulate(1, seed=1).totals()["x"].item() == pytest.approx(expected)


def test_single_paths_do_not_multiply_the_two_survivals():
    patients = pd.DataFrame({"risk": np.linspace(0.1, 0.2, 1000)})
    built = model(hs.during(exponential(0.5), 1), MOVING, patients=patients, discount=0)
    assert built.simulate(2, seed=1).totals()["x"].tolist() == pytest.approx([2, 2], rel=0.005)
    frail = built.replace(patients=patients * 10).simulate(20, seed=1).totals()["x"]
    assert frail.mean() == pytest.approx(np.log(2), rel=0.02)


@pytest.mark.parametrize(("count", "draws"), [(1000, None), (8, 2)])
def test_the_solver_gives_each_cap_where_pooling_would_overstate(count, draws):
    risk = np.linspace(0.1, 0.9, count)
    value = hs.during(exponential(0.5), 1, until=8)
    built = model(value, MOVING, patients={"risk": risk}, discount=0, horizon=10)
    outcomes = built.simulate(draws, seed=1, times=[1, 2], replicates=100)
    rate = np.maximum(risk, 0.5)
    expected = np.mean(-np.expm1(-8 * rate) / rate)
    np.testing.assert_allclose(outcomes.totals()["x"], expected, rtol=5e-4)
    first = outcomes.by_time()["x"][0]
    assert first == pytest.approx(np.mean(-np.expm1(-rate) / rate), rel=2e-3)


def test_noise_does_not_lower_a_curve_that_is_the_survival_itself():
    built = model(hs.during(exponential(0.5), 1), MOVING, patients={"risk": [0.5]}, discount=0)
    np.testing.assert_allclose(built.simulate(3, seed=1).totals()["x"], 2, rtol=5e-4)


def test_a_bias_that_the_solver_cannot_mend_is_reported():
    patients, value = {"risk": np.linspace(0.1, 0.9, 1000)}, hs.during(exponential(0.5), 1)
    built = model(value, MOVING, patients=patients, discount=0)
    with pytest.warns(hs.ModelWarning, match=r"off by about 1\d\.\d%.*replicates"):
        built.simulate(2, seed=1)
    counting = MOVING | {"Later": {"Dead": exponential(0.5 * hs.visits("Later"))}}
    with pytest.warns(hs.ModelWarning, match=r"off by about [12]\.\d%"):
        built.replace(transitions=counting, patients={"risk": [0.5]}).simulate(2, seed=1)


@pytest.mark.parametrize(
    "changes", [{}, {"start": {"Alive": 0.6, "Later": 0.4}}, {"horizon": 26, "max_age": 62}]
)
@pytest.mark.parametrize("leaving", [exponential(0.1), hs.after(1.5)])
def test_treatment_in_a_first_state_among_many_patients(leaving, changes):
    patients = {"risk": np.linspace(0.05, 0.9, 500), "age": 62 - np.geomspace(0.2, 40, 500)}
    transitions = MOVING | {"Alive": {"Later": leaving} | DYING["Alive"]}
    value = {"Alive": hs.during(hs.curve("weibull", shape=0.8, scale=2), 1 + hs.time)}
    built = model(value, transitions, patients=patients, **({"horizon": 30} | changes))
    by_path = built.simulate(6, seed=1, replicates=20).totals()["x"]
    assert by_path.std() > 0
    assert by_path.mean() == pytest.approx(built.simulate(replicates=1).totals()["x"][0], rel=0.02)


def test_time_on_treatment_by_time_sums_to_its_total():
    dying = hs.curve("exponential", rate=0.2)
    model = hs.IndividualModel(
        {"Well": {"Sick": dying, "Dead": dying}, "Sick": {"Dead": dying}},
        strategies=["A"],
        costs={"Drug": hs.during(hs.curve("weibull", shape=1.1, scale=2), 100, until=3)},
        discount=0.035,
        horizon=10,
    )
    outcomes = model.simulate(seed=1, replicates=3000, times=[0, 0.31, 1.07, 2.53])
    total = outcomes.totals()["cost"].item()
    assert outcomes.by_time()["cost"].sum() == pytest.approx(total, rel=1e-12)


def test_visits_include_the_entry_that_is_paid_for():
    count = hs.visits("Sick")
    model = hs.IndividualModel(
        {"Well": {"Sick": hs.after(1)}, "Sick": {"Well": hs.after(1)}},
        strategies=["A"],
        outcomes={
            "entering": hs.once(count, entering="Sick"),
            "leaving": hs.once(count, leaving="Sick"),
            "first": hs.once(hs.by(count, {1: 7}, default=0), entering="Sick"),
            "chosen": hs.where(count == 1, hs.once(5, entering="Sick"), 0),
        },
        discount=0,
        horizon=6.5,
    )
    found = model.simulate(replicates=2).totals()[["entering", "leaving", "first", "chosen"]]
    assert found.iloc[0].tolist() == [6, 6, 7, 5]


def after_a_random_entry(stay, cost, discount):
    moves = {"Well": {"Sick": hs.curve("exponential", rate=0.7)}, "Sick": {"Dead": hs.after(stay)}}
    return hs.IndividualModel(moves, ["A"], costs={"drug": {"Sick": cost}}, discount=discount)


def test_a_step_that_never_comes_is_valued_in_a_draw_with_no_discounting():
    cost = hs.where(hs.time_in_state < hs.by("strategy", {"A": np.inf}), 100, 5)
    model = after_a_random_entry(3, cost, hs.Fixed(0.03, range=(0, 0.06), name="rate"))
    outcomes = model.simulate(pd.DataFrame({"rate": [0.0]}), seed=1)
    assert outcomes.totals()["cost"].item() == pytest.approx(300)


def test_a_step_at_the_very_end_of_a_stay_pays_nothing():
    model = after_a_random_entry(2, hs.where(hs.time_in_state < 2, 0, 1e12), 0.03)
    assert model.simulate(replicates=1000).totals()["cost"].item() == 0
