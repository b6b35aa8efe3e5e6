import numpy as np
import pandas as pd
import pytest

import hesimstats as hs

# Old costs 100 a year. New costs 50 at the start, 1,000 in the first year and 400 a year after.
COSTS = {
    "Drug": hs.by("strategy", {"Old": 100, "New": hs.steps(hs.time, {0: 1000, 1: 400})}),
    "Test": hs.once(hs.by("strategy", {"Old": 0, "New": 50})),
}
SHARED = {"strategies": ["Old", "New"], "costs": COSTS, "discount": 0.1, "horizon": 4}
NEVER = {"Well": {"Dead": hs.curve("exponential", rate=0)}}


@pytest.mark.parametrize(
    "run",
    [
        lambda: hs.CohortModel(NEVER, **SHARED).simulate(),
        lambda: hs.CohortModel(NEVER, cycle_length=1 / 12, **SHARED).simulate(),
        lambda: hs.IndividualModel(NEVER, **SHARED).simulate(replicates=3),
        lambda: hs.IndividualModel(NEVER, **SHARED).simulate(replicates=3, times=[0, 2.5]),
        lambda: hs.IndividualModel(NEVER, **SHARED).solve(),
    ],
)
def test_a_worked_case(run):
    # New is taken by 10, 100 and 300 patients; each costs 950 more at first, then 300 more a year.
    budget = hs.budget_impact(run(), [100, 200, 300], {"New": [0.1, 0.5, 1]}, years=3)
    assert list(budget.frame["cost_without"]) == pytest.approx([10_000, 30_000, 60_000])
    assert list(budget.frame["impact"]) == pytest.approx([9500, 98_000, 318_000])
    assert list(budget.frame["cumulative"]) == pytest.approx([9500, 107_500, 425_500])
    widths = [bar.get_width() for bar in budget.plot().patches]
    assert widths[3:] == pytest.approx([19_500, 128_000, 378_000])


def test_the_dead_cost_nothing_and_cycles_may_span_years():
    shared = SHARED | {"costs": {"Drug": hs.by("strategy", {"Old": 0, "New": 10})}}
    model = hs.CohortModel({"Well": {"Dead": 0.5}}, cycle_length=0.8, correction="start", **shared)
    budget = hs.budget_impact(model.simulate(), [1, 0], 1)
    assert list(budget.frame["impact"]) == pytest.approx([8 + 0.2 * 5, 0.6 * 5 + 0.4 * 2.5])


def test_a_current_mix_one_category_and_limits():
    price = hs.by("strategy", {"Old": 0, "New": hs.Uniform(0, 1, name="price")})
    psa = hs.DecisionModel(["Old", "New"], costs={"Drug": price, "Care": 9 * price}).simulate(99, 1)
    budget = hs.budget_impact(psa, 100, 0.5, 1, current={"New": 0.2}, cost="Drug", level=0.5)
    limits = budget.frame.loc[0, ["impact_lower", "impact_upper"]]
    assert list(limits) == pytest.approx(30 * np.quantile(psa.parameters["price"], [0.25, 0.75]))


def test_a_budget_longer_than_the_model_is_reported():
    with pytest.warns(hs.ModelWarning, match="after 4 years"):
        budget = hs.budget_impact(hs.CohortModel(NEVER, **SHARED).simulate(), 1, 1, years=5)
    assert list(budget.frame["cost_without"]) == pytest.approx([100, 200, 300, 400, 400])


@pytest.mark.parametrize(
    ("incidence", "uptake", "fact"),
    [
        ([1, 2], 0.5, "2 values for 3 years"),
        (-1, 0.5, "-1"),
        (1, {"New": 40}, "at most 1"),
        (1, {"new": 0.4}, "Did you mean 'New'"),
        (1, {"New": 0.4, "Old": [0.6, 0.5, 0.6]}, "0.9 in year 2"),
    ],
)
def test_refusals(incidence, uptake, fact):
    with pytest.raises(hs.InputError, match=fact):
        hs.budget_impact(hs.DecisionModel(["Old", "New"], costs=1).simulate(), incidence, uptake, 3)


def test_saved_outcomes_serve_whatever_their_grid(tmp_path):
    for outcomes in (
        hs.CohortModel(NEVER, **SHARED).simulate(),
        hs.IndividualModel(NEVER, **SHARED).simulate(replicates=1, times=[0, 2.5]),
    ):
        hs.save(outcomes, tmp_path / "run")
        impact = hs.budget_impact(hs.load(tmp_path / "run"), [1, 0, 0, 0], 1).frame["impact"]
        assert list(impact) == pytest.approx([950, 300, 300, 300])


@pytest.mark.parametrize("ratio", [1, 1 + 0.1 * hs.time], ids=["fused", "general"])
def test_an_individual_model_spends_what_by_time_says(ratio):
    stops = hs.curve("exponential", rate=0.4)
    falls = hs.curve("exponential", rate=hs.Uniform(0.2, 0.4)).hazard_ratio(ratio)
    new = hs.column("strategy") == "New"
    costs = {
        "Steps": {"Ill": new * hs.steps(hs.time_in_state, {0: 900, 0.5: 70})},
        "Smooth": new * 50 * np.exp(hs.time / 10),
        "Dates": [hs.once(new * 300, at=[1, 2.5, 6]), hs.once(new * 5000, at="horizon")],
        "Moves": hs.once(new * 2000, entering="Ill"),
        "Treatment": hs.during(stops, new * 800, until=2.2),
    }
    model = hs.IndividualModel(
        {"Well": {"Ill": hs.after(2), "Dead": falls}, "Ill": {"Dead": stops}},
        **SHARED | {"costs": costs, "horizon": 8},
    )
    psa = model.simulate(3, 1, times=range(5), replicates=300)
    yearly = psa.by_time(discounted=False).query("strategy == 'New'").groupby("time")
    for name in costs:
        impact = hs.budget_impact(psa, [1, 0, 0, 0], 1, cost=name).frame["impact"]
        assert list(impact) == pytest.approx(list(yearly[name].mean())[:4], rel=1e-6, abs=1e-6)


def test_the_lists_given_set_the_length():
    base = hs.DecisionModel(
        ["Old", "New"], costs=hs.by("strategy", {"Old": 0, "New": 1})
    ).simulate()
    table = pd.DataFrame({"Old": [0.9, 0.8, 0.7], "New": [0.1, 0.2, 0.3]})
    assert list(hs.budget_impact(base, 10, table).frame["impact"]) == pytest.approx([1, 2, 3])
    fading = hs.budget_impact(base, 10, 1, current={"New": [0.1, 0.2]})
    assert list(fading.frame["impact"]) == pytest.approx([9, 8])


def test_the_keys_of_a_dict_are_not_taken_for_its_values():
    base = hs.DecisionModel(["Old", "New"], costs=1).simulate()
    for call in (
        lambda: hs.budget_impact(base, {1: 500, 2: 600}, 0.5, 2),
        lambda: hs.budget_impact(base, 10, {"New": {0: 0.1, 1: 0.2}}, 2),
        lambda: hs.beneficiaries({2025: 10, 2026: 20}, 2, discount=0),
        lambda: hs.cea(base, wtp=pd.DataFrame([[1000, 2000]])),
        lambda: hs.cea(base, wtp=[1, [2, 3]]),
    ):
        with pytest.raises(hs.InputError, match="list of numbers"):
            call()


def test_a_table_of_uptake_may_name_its_years():
    base = hs.CohortModel(NEVER, **SHARED).simulate()
    uptake = pd.DataFrame({"year": [2032, 2030, 2031], "New": [1, 0.1, 0.5]})
    budget = hs.budget_impact(base, [100, 200, 300], uptake)
    assert list(budget.frame["impact"]) == pytest.approx([9500, 98_000, 318_000])
    for years in ([1, 2, 4], [1, 2, 2]):
        with pytest.raises(hs.InputError, match="one row for each year"):
            hs.budget_impact(base, 100, uptake.assign(year=years))
