"""The fused kernel against the general path, which share only their random numbers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hesimstats as hs
from hesimstats._kernels import vector

AGE = hs.column("age")
PATIENTS = pd.DataFrame(
    {
        "age": [61.5, 70.25, 64.0, 88.0, 61.5],
        "sex": ["male", "female", "female", "male", "male"],
        "w": [1, 2, 0.5, 3, 0],
    }
)
EFFECT = np.exp(
    hs.Normal(0.01, 0.002) * (AGE - 60) + hs.by("strategy", {"Old": 0, "New": hs.Normal(0.3, 0.1)})
)
SHAPE = hs.LogNormal(median=1.4, ci=(1.2, 1.6))
TABLE = hs.life_table(
    {
        "age": range(60, 92),
        "male": np.linspace(0.05, 0.4, 32),
        "female": [*np.linspace(0.02, 0.3, 29), 1, 1, 1],
    }
)
OTHER_CAUSES = TABLE.curve(age=AGE, sex=hs.column("sex"))


def spline(scale, clock):
    gamma = [np.log(EFFECT) - 1, SHAPE, 0.06, -0.03]
    return hs.curve(hs.Spline(knots=[-2, 0, 1, 2], scale=scale), gamma=gamma, clock=clock)


def weibull(clock):
    return hs.curve("weibull", shape=SHAPE, scale=3 * EFFECT, clock=clock)


CURVES = {
    "exponential": lambda c: hs.curve("exponential", rate=0.3 * EFFECT),
    "weibull": weibull,
    "months": lambda c: hs.curve(
        "weibull_ph", shape=0.8, scale=EFFECT / 20, clock=c, time_unit="months"
    ),
    "weibull_nma": lambda c: hs.curve("weibull_nma", a0=np.log(EFFECT) - 2, a1=SHAPE - 1, clock=c),
    "gompertz": lambda c: hs.curve("gompertz", shape=0.1 * SHAPE, rate=0.1 * EFFECT, clock=c),
    "falling": lambda c: hs.curve("gompertz", shape=-0.5, rate=0.4 * EFFECT, clock=c),
    "flat": lambda c: hs.curve("gompertz", shape=0, rate=0.4, clock=c),
    "loglogistic": lambda c: hs.curve("loglogistic", shape=SHAPE, scale=2 * EFFECT, clock=c),
    "lognormal": lambda c: hs.curve("lognormal", meanlog=np.log(EFFECT), sdlog=SHAPE, clock=c),
    "hazard spline": lambda c: spline("hazard", c),
    "odds spline": lambda c: spline("odds", c),
    "normal spline": lambda c: spline("normal", c),
    "piecewise": lambda c: hs.curve(
        hs.Piecewise([12, 30, 60]),
        rate=[0.02, 0, SHAPE / 30, 0.01],
        hr=EFFECT,
        clock=c,
        time_unit="months",
    ),
    "life table": lambda c: TABLE.curve(age=AGE, sex=hs.column("sex"), smr=SHAPE),
    "after": lambda c: hs.after(1.7 * EFFECT, clock=c),
    "ratios": lambda c: weibull(c).hazard_ratio(SHAPE).time_ratio(EFFECT).hazard_ratio(0.5),
    "by strategy": lambda c: hs.by("strategy", {"Old": weibull(c), "New": hs.after(2)}),
    "gamma": lambda c: hs.curve("gamma", shape=SHAPE, rate=0.5 * EFFECT, clock=c),
    "gengamma": lambda c: hs.curve(
        "gengamma", mu=np.log(EFFECT), sigma=SHAPE, Q=hs.Normal(0, 0.5), clock=c
    ).hazard_ratio(hs.by("strategy", {"Old": 1, "New": 0.8})),
    "floor": lambda c: CURVES["falling"](c).floor(CURVES["life table"](c)),
    "floored steps": lambda c: CURVES["piecewise"](c).floor(CURVES["life table"](c)),
    "floors by strategy": lambda c: hs.by(
        "strategy", {"Old": weibull(c).floor(OTHER_CAUSES), "New": hs.after(9).floor(OTHER_CAUSES)}
    ),
    "plus": lambda c: weibull(c).plus(OTHER_CAUSES),
    "zero": lambda c: weibull(c).hazard_ratio(hs.by("sex", {"male": 0, "female": 1})),
}
PRICE = hs.Gamma(mean=100, se=10)
VALUES = {
    "utility": {"Well": hs.steps(AGE + hs.time, {0: 0.9, 65: 0.8, 72: 0.7}), "Sick": 0.5},
    "costs": {
        "Stay": {"Sick": hs.steps(hs.time_in_state, {0: PRICE, 0.5: 20, 2: AGE})},
        "Drug": hs.where(hs.time < hs.Uniform(2, 4), PRICE * AGE, 0),
        "Moves": [hs.once(PRICE, entering="Dead"), hs.once(AGE, leaving="Sick", entering="Well")],
        "Visits": hs.once(PRICE * (1 + hs.time), at=[0, 1, 2.5, 12]),
        "Yearly": np.floor(hs.time) * 3,
    },
    "outcomes": {"relapses": hs.once(1, entering="Sick")},
    "discount": hs.Discount(hs.steps(hs.time, {0: hs.Uniform(0.03, 0.05), 5: 0.02}), effects=0.015),
}


def model(onset, recovery, death, **changes):
    transitions = {
        "Well": {"Sick": onset, "Dead": hs.curve("exponential", rate=0.02)},
        "Sick": {"Well": recovery, "Dead": death},
    }
    settings = {"strategies": ["Old", "New"], "patients": PATIENTS, "horizon": 12, "max_age": 95}
    settings |= {
        "weights": "w",
        "groups": "sex",
        "start": {"Well": 0.7, "Sick": 0.25, "Dead": 0.05},
    }
    return hs.IndividualModel(transitions, **(settings | VALUES | changes))


def assert_paths_agree(only, built, draws=3, replicates=20):
    runs = []
    for name in ("fused", "general"):
        with only(name):
            options = {"times": [0, 0.3, 2, 7.77, 12], "keep_paths": True, "replicates": replicates}
            runs.append(built.simulate(draws, seed=5, **options))
    for view in (lambda x: x.paths, lambda x: x.by_state(True), lambda x: x.state_probs(True)):
        pd.testing.assert_frame_equal(*map(view, runs), rtol=1e-8, atol=1e-9, check_dtype=False)
    with only("fused"):
        by_time = runs[0].by_time(True)
    with only("general"):
        pd.testing.assert_frame_equal(by_time, runs[1].by_time(True), rtol=1e-7, atol=1e-8)
    undiscounted = (run.totals(discounted=False) for run in runs)
    pd.testing.assert_frame_equal(*undiscounted, rtol=1e-8)


@pytest.mark.parametrize("clock", ["reset", "forward"])
@pytest.mark.parametrize("name", CURVES)
def test_every_fused_curve(only, name, clock):
    assert_paths_agree(only, model(CURVES[name](clock), weibull("reset"), CURVES[name](clock)))


@pytest.mark.parametrize("instruction_set", vector.instruction_sets())
def test_every_instruction_set_over_several_chunks(only, instruction_set):
    before = vector.instruction_set()
    vector.use_instruction_set(instruction_set)
    try:
        built = model(
            spline("odds", "forward"), CURVES["after"]("reset"), CURVES["gompertz"]("reset")
        )
        assert_paths_agree(only, built, draws=1, replicates=555)
    finally:
        vector.use_instruction_set(before)


@pytest.mark.parametrize("clock", ["reset", "forward"])
def test_splines_that_turn_back_in_some_draws(only, clock):
    gamma = [-1, hs.Normal(0.8, 0.6), hs.Normal(0.02, 0.25), hs.Normal(0, 0.2)]
    wavy = hs.curve(hs.Spline(knots=[-2, 0, 1, 2]), gamma=gamma, clock=clock)
    with pytest.warns(hs.ModelWarning, match="rises"):
        assert_paths_agree(only, model(wavy, weibull("reset"), wavy), draws=40, replicates=5)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 4)), min_size=1, max_size=9), st.data())
def test_random_graphs(only, moves, data):
    names = sorted(set(CURVES) - {"after"})
    transitions = {"S0": {"S4": weibull("reset")}}
    for a, b in moves:
        if a != b:
            name, clock = (
                data.draw(st.sampled_from(names)),
                data.draw(st.sampled_from(["reset", "forward"])),
            )
            # Nobody may circle without end once a life table has run out.
            is_tabled = name in ("life table", "plus") or name.startswith("floor")
            name = "weibull" if is_tabled and b != 4 else name
            transitions.setdefault(f"S{a}", {})[f"S{b}"] = CURVES[name](clock)
    built = hs.IndividualModel(
        transitions,
        strategies=["Old", "New"],
        patients=PATIENTS,
        groups="sex",
        horizon=12,
        discount=0.03,
    )
    assert_paths_agree(only, built, draws=2, replicates=4)


def test_what_the_kernel_cannot_take_runs_on_the_general_path():
    by_patient = hs.curve("weibull", shape=hs.column("shape"), scale=2)
    built = hs.IndividualModel(
        {"A": {"Dead": by_patient}}, strategies=["S"], patients={"shape": [1, 2]}, discount=0
    )
    expected = (2 + np.sqrt(np.pi)) / 2
    assert built.simulate().totals()["life_years"].item() == pytest.approx(expected, abs=0.02)
