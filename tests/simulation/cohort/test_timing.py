"""The timing of values, which both types of model with cycles share."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import hesimstats as hs

CORRECTIONS = ["trapezoid", "start", "end", "midpoint", "simpson"]
T = np.arange(11.0)
ALIVE = np.exp(-0.2 * T)


@pytest.mark.parametrize("cycles", [1, 2, 3, 7, 10])
@pytest.mark.parametrize("correction", CORRECTIONS)
def test_with_no_deaths_life_years_are_the_horizon(mortal, total, correction, cycles):
    model = mortal(0, cycles=cycles, correction=correction)
    assert total(model, "life_years") == pytest.approx(cycles, rel=1e-14)


@pytest.mark.parametrize("correction", [*CORRECTIONS, T / 5])
def test_each_correction_is_its_textbook_sum(mortal, total, correction):
    f, middle = ALIVE * (1 + T**2) * 1.03**-T, T[:-1] + 0.5
    expected = {
        "start": f[:-1].sum(),
        "end": f[1:].sum(),
        "trapezoid": np.trapezoid(f),
        "simpson": integrate.simpson(f),
        "midpoint": ((ALIVE[1:] + ALIVE[:-1]) / 2 * (1 + middle**2) * 1.03**-middle).sum(),
    }.get(str(correction), f @ T / 5)
    model = mortal(costs=1 + hs.time**2, discount=0.03, correction=correction)
    assert total(model) == pytest.approx(expected, rel=1e-12)


def test_simpson_is_exact_for_a_cubic_over_odd_cycles(mortal, total):
    model = mortal(0, costs=hs.time**3, cycles=7, cycle_length=0.5, correction="simpson")
    assert total(model) == pytest.approx(3.5**4 / 4)


@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("cost", [hs.steps(hs.time, {0: 1, 0.6: 0}), hs.time < 0.6])
def test_a_step_on_a_boundary_belongs_to_its_cycle(mortal, correction, cost):
    model = mortal(0, costs=cost, cycle_length=0.1, horizon=1, correction=correction)
    np.testing.assert_allclose(model.simulate().by_time()["cost"], [0.1] * 6 + [0] * 4)


def test_a_value_is_not_read_where_it_has_no_weight(mortal, total):
    assert total(mortal(0, costs=1 / hs.time, correction="end")) == pytest.approx(sum(1 / T[1:]))
    with pytest.raises(hs.InputError, match=r"costs is inf.*time 0"):
        total(mortal(0, costs=1 / hs.time))


def test_monthly_cycles_discount_by_the_year(mortal, total):
    model = mortal(0, costs=hs.once(1, at=1), cycle_length=1 / 12, discount=0.03)
    assert round(total(model), 4) == 0.9709


def test_discount_rates_may_differ_step_and_be_uncertain(mortal):
    early = hs.Uniform(0.02, 0.05, name="early")
    discount = hs.Discount(hs.steps(hs.time, {0: early, 4: 0.01}), effects=0.015)
    outcomes = mortal(costs=1, discount=discount, correction="end").simulate(3, seed=1)
    rates = outcomes.parameters[["early"]].to_numpy()
    factors = (1 + rates) ** -np.minimum(T, 4) * 1.01 ** -np.maximum(T - 4, 0)
    np.testing.assert_allclose(outcomes.totals()["cost"], (ALIVE * factors)[:, 1:].sum(axis=1))
    np.testing.assert_allclose(outcomes.totals()["qalys"], (ALIVE * 1.015**-T)[1:].sum())


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_one_off_amounts_get_no_correction(mortal, correction):
    costs = {
        "entry": hs.once(4),
        "dying": hs.once(1, entering="Dead"),
        "leaving": hs.once(hs.steps(hs.time, {0: 1, 2: 0}), leaving="Well"),
        "last": hs.once(1, at="horizon"),
    }
    model = mortal(
        costs=costs, correction=correction, discount=0.05, outcomes={"n": costs["dying"]}
    )
    totals = model.simulate().totals().iloc[0]
    deaths = -np.diff(ALIVE) * 1.05 ** -T[1:]
    expected = [4, deaths.sum(), deaths[:2].sum(), ALIVE[-1] / 1.05**10, 1 - ALIVE[-1]]
    assert totals[[*costs, "n"]].tolist() == pytest.approx(expected)


def test_corrected_amounts_take_their_boundarys_weight(mortal, total):
    weights = pd.Series(1 + T / 10)
    dying = hs.once(1, entering="Dead", corrected=True)
    assert total(mortal(costs=dying, correction=weights)) == pytest.approx(
        -np.diff(ALIVE) @ (1 + T[1:] / 10)
    )
    assert total(mortal(costs=hs.once(4, corrected=True))) == 2


def test_an_amount_between_boundaries_is_discounted_from_its_own_time(mortal):
    model = mortal(costs=hs.once(hs.time, at=[2.25, 2.5]), discount=0.05)
    t = np.array([2.25, 2.5])
    alive = np.interp(t, T, ALIVE) if isinstance(model, hs.CohortModel) else np.exp(-0.2 * t)
    expected = np.where(T[:-1] == 2, (alive * t * 1.05**-t).sum(), 0)
    np.testing.assert_allclose(model.simulate().by_time()["cost"], expected)


def test_time_on_treatment_is_capped_by_survival_and_stops(mortal, total):
    # It starts above survival, and falls below it at 3.2 years.
    treatment = hs.curve("weibull", shape=2, scale=4)
    on = np.minimum(np.exp(-((T / 4) ** 2)), ALIVE)
    assert total(mortal(costs=hs.during(treatment, 1, until=6))) == pytest.approx(
        np.trapezoid(on[:7])
    )
    doses = hs.during(treatment, hs.once(10, at=T), until=6)
    assert total(mortal(costs=doses)) == pytest.approx(10 * on[:6].sum())


def test_breakdowns_sum_to_the_totals(mortal):
    costs = {
        "flow": hs.Gamma(mean=5, se=1) * (1 + hs.time_in_state),
        "events": [hs.once(7, entering="Dead"), hs.once(3, at=[0, 4.5, 10])],
        "drug": hs.during(hs.curve("exponential", rate=0.5), [2, hs.once(1, at=[0, 0.5])]),
    }
    outcomes = mortal(costs=costs, discount=0.03, correction="simpson").simulate(4, seed=1)
    for discounted in (True, False):
        totals = outcomes.totals(discounted=discounted).set_index("draw").drop(columns="strategy")
        for parts in (outcomes.by_time, outcomes.by_state):
            summed = parts(discounted=discounted).groupby("draw")[list(totals)].sum()
            np.testing.assert_allclose(summed, totals, rtol=1e-12)


def test_horizon_and_cycles_replace_each_other(mortal, total):
    model = mortal(0, cycle_length=0.5)
    assert total(model.replace(cycles=3), "life_years") == 1.5
    assert total(model.replace(cycles=3).replace(horizon=4), "life_years") == 4


@pytest.mark.parametrize(
    ("arguments", "facts"),
    [
        ({"horizon": 10, "cycle_length": 0.3}, ["33.33", "cycles=33"]),
        ({"horizon": 10, "cycles": 9}, ["10 cycles", "cycles=9"]),
        ({"horizon": None}, ["horizon=", "cycles="]),
        ({"cycles": 2.5}, ["2.5", "whole"]),
        ({"cycle_length": 0}, ["cycle_length", "above 0"]),
        ({"correction": "trapezium"}, ["'trapezoid'"]),
        ({"correction": None}, ["'trapezoid'"]),
        ({"correction": [1] * 10}, ["10 weights", "11"]),
        ({"correction": [1] * 10 + [np.nan]}, ["boundary 10", "nan"]),
        ({"discount": 3}, ["0.03"]),
        ({"discount": None}, ["required"]),
        ({"costs": hs.visits("Well")}, ["hs.visits"]),
        ({"utility": {"Wel": 1}}, ["'Wel'", "'Well'"]),
        ({"costs": hs.by("strategy", {"S0C": 1})}, ["'S0C'", "'SOC'"]),
        ({"start": {"Well": 0.9, "Dead": 0.1001}}, ["1.0001"]),
    ],
)
def test_bad_arguments_are_refused(mortal, arguments, facts):
    with pytest.raises(hs.InputError) as refusal:
        mortal(**arguments).simulate()
    for fact in facts:
        assert fact in str(refusal.value)
