import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import hesimstats as hs
from hesimstats.curves import rates as module

STATES = ["Well", "Sick", "Dead"]
Q = np.array([[-0.21, 0.2, 0.01], [0.1, -0.4, 0.3], [0, 0, 0]])
TABLE = {"Well": {"Sick": 0.2, "Dead": 0.01}, "Sick": {"Well": 0.1, "Dead": 0.3}}


def cohort(rates, **options):
    options = {"strategies": ["Old", "New"], "horizon": 6, "discount": 0, **options}
    return hs.CohortModel(hs.from_rates(rates), **options)


def frame(values):
    return pd.DataFrame(values, STATES, STATES)


@pytest.mark.parametrize(
    "rates",
    [
        TABLE,
        frame(Q),
        frame(Q)[STATES[::-1]],
        frame(Q)[:2],
        frame(Q.clip(0)),
        frame(np.where(np.eye(3), np.nan, Q)),
    ],
)
def test_the_matrix_is_the_exponential_of_the_rates(rates):
    matrix = cohort(rates, cycle_length=0.5).transition_matrix(strategy="Old")
    np.testing.assert_allclose(matrix.loc[STATES, STATES], expm(Q / 2), rtol=1e-12)


@pytest.mark.parametrize("cycle_length", [3, 1, 1 / 12])
def test_occupancy_does_not_depend_on_the_cycle_length(cycle_length):
    model = cohort({"Well": {"Sick": 0.3}, "Sick": {"Dead": 0.3}}, cycle_length=cycle_length)
    last = model.simulate().state_probs().query("strategy == 'Old' and time > 5.99")
    expected = np.exp(-1.8) * np.array([1, 1.8, np.exp(1.8) - 2.8])
    np.testing.assert_allclose(last.set_index("state")["prob"][STATES], expected, rtol=1e-11)


def test_rates_vary_by_draw_strategy_patient_and_time():
    onset = hs.Gamma(mean=0.2, se=0.05, name="onset") * hs.by("strategy", {"Old": 1, "New": 0.5})
    death = hs.column("risk") * hs.steps(hs.time, {0: 1, 2: 3})
    rates = {"Well": {"Sick": onset}, "Sick": {"Dead": death}}
    outcomes = cohort(rates, patients={"risk": [0.1, 0.4]}).simulate(draws=3, seed=1)
    dead = outcomes.state_probs().query("state == 'Dead' and time == 6")

    def by_scipy(onset, risk):
        early, late = ([[-onset, onset, 0], [0, -d, d], [0, 0, 0]] for d in (risk, 3 * risk))
        return (expm(2 * np.array(early)) @ expm(4 * np.array(late)))[0, 2]

    assert len(dead) == 6
    for row in dead.itertuples():
        rate = outcomes.parameters["onset"][row.draw] * (0.5 if row.strategy == "New" else 1)
        assert row.prob == pytest.approx((by_scipy(rate, 0.1) + by_scipy(rate, 0.4)) / 2)


def test_the_entries_share_one_exponential(monkeypatch):
    calls, kernel = [], module.fill_probabilities
    monkeypatch.setattr(module, "fill_probabilities", lambda *a: calls.append(1) or kernel(*a))
    rows = pickle.loads(pickle.dumps(hs.from_rates(TABLE)._probabilities()))
    total = sum(entry for row in rows.values() for entry in row.values())
    found = hs.evaluate(total, data={"cycle_length": 1})["value"].item()
    assert found == pytest.approx(3 - np.trace(expm(Q)))
    assert len(calls) == 1


def test_an_individual_model_takes_rates_that_change_with_time():
    rates = hs.from_rates({"Well": {"Dead": hs.steps(hs.time, {0: 0.1, 2: 0.5})}})
    model = hs.IndividualModel(rates, strategies=["Care"], horizon=4, discount=0)
    found = model.simulate(seed=1, times=[4], replicates=20_000).state_probs()
    alive = found.query("state == 'Well' and time == 4")["prob"].item()
    assert alive == pytest.approx(np.exp(-1.2), abs=0.015)


def test_later_edits_do_not_reach_the_rates():
    table = {"Well": {"Dead": 0.1}}
    rates = hs.from_rates(table)
    table["Well"]["Dead"] = rates.rates["Well"]["Dead"] = 9
    assert float(rates.rates["Well"]["Dead"]) == 0.1


def test_a_rate_that_turns_negative_is_refused_where_it_does():
    rate = hs.by("strategy", {"Old": 0.1, "New": -0.2})
    with pytest.raises(hs.InputError, match=r"'Well' to 'Dead' is -0\.2 .*'New'"):
        cohort({"Well": {"Dead": rate}}).simulate()


@pytest.mark.parametrize(
    ("rates", "fact"),
    [
        ({"Well": {"Dead": -0.1}}, "'Well' to 'Dead' is -0.1"),
        ({"Well": {"Dead": np.inf}}, "'Well' to 'Dead' is inf"),
        ({"Well": {"Dead": "high"}}, "'Well' to 'Dead'"),
        ({"Well": {"Dead": 0.1 * hs.time_in_state}}, "time_in_state"),
        ({"Well": ["Dead"]}, "destination: rate"),
        ({"Well": {}}, "at least one"),
        (frame(expm(Q)), "probabilities"),
        (frame(Q.T), "'Well' to itself"),
        (frame(np.where(Q == 0.3, np.nan, Q)), "'Sick' to 'Dead' is NaN"),
        (pd.DataFrame(Q, columns=STATES), "index has 0, 1, 2"),
        (Q, "labelled"),
    ],
)
def test_bad_rates_are_refused_by_name(rates, fact):
    with pytest.raises(hs.InputError, match=fact):
        hs.from_rates(rates)
