"""Forgetting ``.fit()`` gets a message that says so."""

import pytest

import hesimstats as hs

DATA = {"from": ["Alive"] * 3, "to": ["Dead"] * 3, "time": [1, 2, 3], "status": [1, 1, 0]}
FORMULA = "Surv(time, status) ~ 1"
SHARED = {"strategies": ["SOC"], "horizon": 5, "discount": 0}


@pytest.mark.parametrize(
    "use",
    [
        lambda: hs.CohortModel({"Alive": {"Dead": hs.survreg(FORMULA, DATA)}}, **SHARED),
        lambda: hs.PartitionedSurvivalModel(
            [hs.survreg(FORMULA, DATA)], states=["Alive", "Dead"], **SHARED
        ),
        lambda: hs.IndividualModel(hs.multistate(FORMULA, DATA, clock="reset"), **SHARED),
        lambda: hs.DecisionModel(["SOC"], qalys=hs.regress("time ~ 1", DATA)),
        lambda: hs.evaluate(hs.regress("time ~ 1", DATA)),
    ],
)
def test_a_model_that_was_not_fitted_is_refused_with_the_remedy(use):
    with pytest.raises(hs.InputError, match=r"not been fitted.*\.fit\(\)"):
        use()
