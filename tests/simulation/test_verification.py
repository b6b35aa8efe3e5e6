from dataclasses import replace

import pytest

import hesimstats as hs

STATES = ["Well", "Sick", "Dead"]
ONSET, DEATH = (hs.curve("exponential", rate=rate) for rate in (0.3, 0.1))
MOVES = {"Well": {"Sick": ONSET, "Dead": DEATH}, "Sick": {"Dead": DEATH}}
VALUES = {
    "strategies": ["Old", "New"],
    "utility": {"Well": 0.9, "Sick": hs.Beta(a=6, b=4)},
    "qalys": {"Shock": hs.once(-0.1, leaving="Well")},
    "costs": {
        "Care": [{"Sick": hs.Gamma(mean=90, se=9), "Dead": 0}, hs.once(50, entering="Dead")],
        "Drug": hs.by("strategy", {"Old": 5, "New": hs.during(ONSET, [9, hs.once(3, at=[0, 1])])}),
        "Visits": hs.by("state", {"Well": 1, "Sick": 2, "Dead": 0}),
    },
    "discount": 0.03,
    "horizon": 10,
}
MODELS = {
    "cohort": lambda: hs.CohortModel(MOVES, **VALUES),
    "partitioned": lambda: hs.PartitionedSurvivalModel([ONSET, DEATH], STATES, **VALUES),
    "individual": lambda: hs.IndividualModel(MOVES, **VALUES),
    "lifetime": lambda: hs.IndividualModel(MOVES, **VALUES | {"horizon": None}),
    "decision": lambda: hs.DecisionModel(["Old", "New"], qalys=1, costs={"A": [3, hs.Fixed(4)]}),
}


@pytest.mark.parametrize("kind", MODELS)
def test_sound_models_pass(kind):
    summary = MODELS[kind]().check()
    assert list(summary.frame) == ["check", "passed", "detail"]
    assert summary.frame["passed"].all(), summary
    assert "All checks passed" in str(summary)


def test_the_share_alive_at_the_horizon_is_reported():
    assert "at 10 years: Old 36.8%, New 36.8%" in str(MODELS["partitioned"]().check())


def test_weights_that_give_a_year_too_many_fail():
    model = hs.CohortModel({"Well": {"Dead": 0}}, ["A"], cycles=10, discount=0, correction=[1] * 11)
    failed = model.check().frame.query("not passed")
    assert failed["detail"].item().endswith("'A' has 11 life-years")


def test_crossing_curves_are_noted():
    assert "cross" in str(MODELS["partitioned"]().replace(curves=[DEATH, ONSET]).check())


@pytest.mark.parametrize(
    ("check", "tally", "where", "shift"),
    [
        ("never negative", "occupancy", (..., 1, 0), -0.1),
        ("sums to 1", "occupancy", (..., 0, 3), 1e-6),
        ("Deaths never fall", "occupancy", (..., 2, 3), 0.5),
        ("Utility 1", "amounts", (..., 1, slice(None)), 1e-3),
        ("Zero discount", "amounts", (..., 1), 1e-3),
        ("Zero prices", "amounts", (..., 3, slice(None)), 1e-3),
        ("Double prices", "amounts", (..., 3, slice(None)), 1e-3),
    ],
)
def test_each_check_catches_a_faulty_engine(check, tally, where, shift):
    class Faulty(hs.CohortModel):
        def _tally(self, job):
            tallies = super()._tally(replace(job, details=frozenset({"occupancy"})))
            getattr(tallies, tally)[where] += shift
            return tallies

    summary = Faulty(MOVES, **VALUES).check()
    frame = summary.frame
    assert not frame["passed"][frame["check"].str.contains(check)].item()
    assert "checks failed" in str(summary)
