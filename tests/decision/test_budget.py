import numpy as np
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
