import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hesimstats as hs

STATES = ["Stable", "Progression", "Death"]
T = np.arange(11.0)


def partitioned(rates=(0.5, 0.2), **arguments):
    curves = [hs.curve("exponential", rate=rate) for rate in rates]
    defaults = {"states": STATES, "strategies": ["SOC"], "cycles": 10, "discount": 0}
    return hs.PartitionedSurvivalModel(**{"curves": curves} | defaults | arguments)


@pytest.mark.filterwarnings("ignore:The curves")
@given(st.lists(st.floats(0, 3), min_size=1, max_size=6))
def test_any_number_of_curves_partition_the_patients(rates):
    outcomes = partitioned(rates, states=list("ABCDEFG")[: len(rates) + 1]).simulate()
    highest = np.maximum.accumulate(rates[::-1])[::-1]
    survival = np.exp(-np.outer(highest, T))
    np.testing.assert_allclose(outcomes.survival()["prob"], survival.ravel(), atol=1e-14)
    shares = outcomes.state_probs()["prob"].to_numpy().reshape(-1, 11)
    assert (shares >= 0).all()
    np.testing.assert_allclose(shares, np.diff(survival, axis=0, prepend=0, append=1), atol=1e-14)


def test_where_curves_cross_deaths_follow_overall_survival():
    with pytest.warns(hs.ModelWarning, match=r"cross in 100% of draws.*up to 0\.25 ") as caught:
        shares = partitioned([0.1, 0.2]).simulate().state_probs().query("time == 5")["prob"]
    assert len(caught) == 1
    assert shares.round(4).tolist() == [0.3679, 0, 0.6321]


def test_one_warning_gives_the_share_of_draws_that_cross(monkeypatch):
    monkeypatch.setattr("hesimstats.simulation.cohort.engine._BLOCK_POINTS", 1)
    model = partitioned([0.3, hs.Fixed(0.25, name="rate"), 0.2], states=list("ABCD"))
    with pytest.warns(hs.ModelWarning, match=r"50% of draws \(2 of 4\)") as caught:
        model.simulate(pd.DataFrame({"rate": [0.1, 0.25, 0.4, 0.2]}))
    assert len(caught) == 1


def test_crossing_can_be_refused():
    model = partitioned([hs.by("strategy", {"A": 0.3, "B": 0.1}), 0.2], strategies=["A", "B"])
    with pytest.raises(hs.InputError, match=r"'Stable' is 0\.904837.*0\.818731.*'B', time 1\)"):
        model.replace(crossing="error").simulate()


def test_flows_out_of_the_first_state_and_into_the_last():
    counts = {"left": hs.once(1, leaving="Stable"), "died": hs.once(1, entering="Death")}
    totals = partitioned(outcomes=counts).simulate().totals()
    np.testing.assert_allclose(totals[["left", "died"]], [-np.expm1([-5, -2])])


def test_later_starters_follow_the_remaining_curves(trace):
    shares = trace(partitioned(start={"Stable": 0.6, "Progression": 0.3, "Death": 0.1}))
    np.testing.assert_allclose(shares[0], 0.6 * np.exp(-0.5 * T))
    np.testing.assert_allclose(shares[2], 1 - 0.9 * np.exp(-0.2 * T))


def test_treatment_is_booked_to_the_states_in_proportion():
    drug = hs.during(hs.curve("exponential", rate=0.3), 1)
    costs = {"any": drug, "stable": {"Stable": drug}}
    table = partitioned(costs=costs).simulate().by_state().set_index("state")
    assert table["any"].sum() == pytest.approx(np.trapezoid(np.exp(-0.3 * T)))
    assert table.loc["Stable", "any"] == pytest.approx(np.trapezoid(np.exp(-0.6 * T)))
    assert table["stable"].sum() == pytest.approx(np.trapezoid(np.exp(-0.5 * T)))


def test_curves_are_named_and_may_be_chosen_as_a_set():
    def pair(rate):
        return {"pfs": hs.curve("exponential", rate=1), "os": hs.curve("exponential", rate=rate)}

    curves = hs.by("strategy", {"A": pair(0.2), "B": pair(0.1)})
    survival = partitioned(curves=curves, strategies=["A", "B"]).simulate().survival()
    found = survival.query("time == 1 and curve == 'os'")["prob"]
    np.testing.assert_allclose(found, np.exp([-0.2, -0.1]))


def test_each_strategy_may_have_a_fit_of_its_own():
    trial = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
    formulas = {end: f"Surv({end}_time, {end}_status) ~ 1" for end in ("pfs", "os")}
    arms = trial.groupby("strategy_name", observed=True)
    fits = {arm: hs.partsurv(formulas, rows, dist="exponential").fit() for arm, rows in arms}
    outcomes = partitioned(curves=hs.by("strategy", fits), strategies=list(fits)).simulate()
    rates = arms["os_status"].sum() / arms["os_time"].sum()
    found = outcomes.survival().query("time == 1 and curve == 'os'")["prob"]
    np.testing.assert_allclose(found, np.exp(-rates), rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "fact"),
    [
        ({"costs": hs.once(1, entering="Progression")}, "entering 'Progression'"),
        ({"costs": hs.once(1, leaving="Progression")}, "leaving 'Progression'"),
        ({"costs": hs.once(1, leaving="Stable", entering="Death")}, "only the flows"),
        ({"costs": hs.once(hs.time_in_state, entering="Death")}, "only in 'Stable'"),
        ({"utility": 1 / (1 + hs.time_in_state)}, "only in 'Stable'"),
        ({"states": STATES[:2]}, "2 curves for the 2 states"),
        ({"states": None}, "states="),
        ({"states": ["A", "A", "B"]}, "repeat"),
        ({"curves": [0.5, 0.2]}, "must be a curve"),
        ({"crossing": "ignore"}, "'warn'"),
    ],
)
def test_what_the_curves_cannot_tell_is_refused(arguments, fact):
    with pytest.raises(hs.InputError, match=fact):
        partitioned(**arguments)
