"""Realistic models in the compiled routines: their bits, their errors, and what they tell."""

import _thread
import threading
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import gamma

import hesimstats as hs
from hesimstats._kernels import vector
from hesimstats.simulation.individual import engine, pooled, sketch, treatment_plan

AGE, MALE = hs.column("age"), hs.column("male")
PATIENTS = pd.DataFrame({"age": np.linspace(45, 80, 130), "male": np.arange(130) % 2})
PATIENTS.index += 1000
TABLE = hs.life_table(hs.datasets.load("life_table_us_2019"))
ON_DRUG = hs.curve("weibull", shape=1.2, scale=hs.Uniform(1.5, 2.5, name="on drug"))


def exponential(rate):
    return hs.curve("exponential", rate=rate)


def realistic(**changes):
    effect = hs.by("strategy", {"Old": 1}, default=hs.Uniform(0.5, 0.8, name="effect"))
    scale = np.exp(hs.Normal(2, 0.1, name="level") - 0.01 * (AGE + hs.entry_time))
    own = hs.curve("weibull", shape=1.3, scale=scale, clock="reset")
    general = TABLE.curve(sex=hs.where(MALE, "male", "female"))
    settings = {
        "transitions": {
            "Well": {
                "Sick": own.hazard_ratio(effect).wane("Old", 2, 5),
                "Dead": own.hazard_ratio(0.1).floor(general),
            },
            "Sick": {"Dead": own.hazard_ratio(1 + np.exp(-hs.time)).floor(general)},
        },
        "strategies": ["Old", "New"],
        "patients": PATIENTS,
        "utility": hs.population_utility(AGE + hs.time, MALE),
        "costs": {
            "Drug": {"Well": hs.during(ON_DRUG, 900, until=2)},
            "Alive": hs.during(exponential(1), 50),
            "Scans": hs.once(30, at=np.arange(10) / 2),
        },
        "discount": 0.035,
        "max_age": 100,
    }
    return hs.IndividualModel(**(settings | changes))


def views(built, **options):
    run = built.simulate(5, seed=2, times=[0, 1.1, 6], replicates=5, **options)
    return pd.concat([run.by_state(), run.state_probs(), run.by_time()])


def test_the_same_bits_for_any_batch_of_draws_and_any_workers(monkeypatch):
    built = realistic()
    together = views(built, threads=1)
    monkeypatch.setattr(engine, "_MOST_VALUES", 1)
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        for workers in ({"threads": 1}, {"threads": 3}, {"executor": pool}):
            pd.testing.assert_frame_equal(views(built, **workers), together, check_exact=True)


def test_the_same_bits_on_dask(dask):
    there = views(realistic(), executor=dask)
    pd.testing.assert_frame_equal(there, views(realistic()), check_exact=True)


def test_a_path_does_not_depend_on_the_others_in_its_batch(monkeypatch):
    def paths():
        return realistic(costs=None).simulate(2, seed=2, replicates=5, keep_paths=True).paths

    together = paths()
    monkeypatch.setattr(engine.Engine, "_chunks_for", lambda *_: list(map(range, edges, edges[1:])))
    edges = [0, 1, 8, 21, 650]
    pd.testing.assert_frame_equal(paths(), together, check_exact=True)


def test_instruction_sets_agree():
    before, found = vector.instruction_set(), []
    try:
        for name in vector.instruction_sets():
            vector.use_instruction_set(name)
            found.append(views(realistic()))
    finally:
        vector.use_instruction_set(before)
    for other in found:
        pd.testing.assert_frame_equal(other, found[0], rtol=1e-9, atol=1e-9)


def test_a_table_that_patients_share_gives_each_ones_own_integral():
    # A share of men that differs for everyone leaves no table to share.
    each = PATIENTS.assign(share=PATIENTS["male"] * (1 - 1e-15 * np.arange(130)))
    shared, direct = (
        views(realistic(patients=each, utility=np.sqrt(hs.population_utility(AGE + hs.time, x))))
        for x in (MALE, hs.column("share"))
    )
    pd.testing.assert_frame_equal(shared, direct, rtol=1e-9)


BY_AGE = hs.curve("lognormal", meanlog=hs.Normal(-0.01, 0.002) * AGE, sdlog=0.8)
TRIAL = hs.kaplan_meier("Surv(t, d) ~ 1", {"t": [0.5, 1, 2.5, 3, 5.5], "d": [1, 1, 1, 1, 0]})


@pytest.mark.filterwarnings("ignore::hesimstats.ModelWarning")
@pytest.mark.parametrize(
    "treatment",
    [
        hs.during(BY_AGE, 900),
        hs.during(BY_AGE, AGE * hs.Uniform(9, 11)),
        hs.during(BY_AGE, 1.02**hs.time, until=hs.Uniform(5, 9)),
        hs.during(BY_AGE, hs.once(50, at=np.arange(40) / 2)),
        hs.during(BY_AGE.splice(exponential(1), at=3), 900),
        hs.during(TRIAL.hazard_ratio(AGE / 50), 900, until=5),
    ],
)
def test_a_sketch_of_many_patients_treatment_is_their_sum_at_every_time(monkeypatch, treatment):
    monkeypatch.setattr(treatment_plan, "_SOLVE_ABOVE", np.inf)
    death = exponential(0.05)
    moves = {"Well": {"Sick": exponential(0.3), "Dead": death}, "Sick": {"Dead": death}}
    built = realistic(transitions=moves, costs={"Drug": treatment}, utility=1)
    sketched = views(built, threads=1)
    monkeypatch.setattr(engine, "_MOST_VALUES", 1)
    pd.testing.assert_frame_equal(views(built, threads=1), sketched, check_exact=True)
    monkeypatch.setattr(pooled, "MANY_CURVES", np.inf)
    pd.testing.assert_frame_equal(views(built, threads=1), sketched, rtol=1e-9, atol=1e-9)


def test_a_sketch_leaves_out_early_times_and_the_span_of_a_bend():
    def curve(t):
        return np.exp(-0.1 * t - 0.2 * np.maximum(t - 5, 0))

    times = np.array([0, 2, 2.1, 3.9, 4, 7.9, 8, 60]).reshape(1, 1, 1, -1)
    expected = curve(times) * [np.nan, np.nan, 1, 1, np.nan, np.nan, 1, 1]
    assert_allclose(sketch._sketched(curve, times), expected, atol=1e-11)


@pytest.mark.parametrize("until", [None, 2])
@pytest.mark.parametrize("amount", [900, hs.once(50, at=np.arange(40) / 12)])
@pytest.mark.parametrize("curve", [ON_DRUG, exponential(0.12)])
def test_treatment_carried_by_the_paths_has_the_mean_of_the_integral(
    monkeypatch, curve, amount, until
):
    built = realistic(costs={"Drug": {"Well": hs.during(curve, amount, until=until)}})

    def costs(replicates):
        run = built.simulate(1, seed=3, replicates=replicates, times=[0, 1])
        return run.by_time()["Drug"]

    carried = costs(1_000)
    monkeypatch.setattr(treatment_plan, "_MOST_PROFILES", 1_000)
    assert_allclose(carried, costs(1), rtol=0.015)


BAD = {
    "hazard ratio is -": {
        "transitions": {
            "Well": {"Dead": exponential(0.01).hazard_ratio((79.9 - AGE) / (1 + hs.time))}
        }
    },
    "scale": {
        "transitions": {
            "Well": {"Sick": hs.after(1)},
            "Sick": {
                "Dead": hs.curve(
                    "weibull", shape=1, scale=80.9 - AGE - hs.entry_time, clock="reset"
                )
            },
        }
    },
    "costs.Care": {"costs": {"Care": np.log(79.9 - AGE + 1e-9 * hs.time_in_state)}},
    "costs.Rent": {"costs": {"Rent": 1 / (80 - AGE)}},
    "costs.Fee": {"costs": {"Fee": hs.once(1 / (80 - AGE + 0 * hs.time), entering="Dead")}},
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_value_in_a_program_names_the_input_the_draw_and_the_patient(name):
    built = realistic(**({"costs": None} | BAD[name]))
    with pytest.raises(hs.InputError, match=rf"{name}.*draw 0, strategy 'Old', patient 129"):
        built.simulate(3, seed=1)


def test_a_bad_draw_is_named():
    rate = hs.Normal(0.3, 0.01, name="rate")
    built = realistic(transitions={"Well": {"Dead": exponential(rate * AGE / 60)}}, costs=None)
    with pytest.raises(hs.InputError, match=r"rate.* is -0.75 \(draw 2, .*patient 0 in row 1000"):
        built.simulate(pd.DataFrame({"rate": [0.3, 0.2, -1.0]}), seed=1)


class Lomax(hs.Family):
    parameters = {"scale": "log"}
    location = "scale"

    def cumhaz(self, t, scale):
        return 3 * np.log1p(t / scale)


class Untraceable(Lomax):
    def cumhaz(self, t, scale):
        return 3 * np.log1p(np.asarray(t, dtype=float) / scale)


@pytest.mark.parametrize(
    ("curve", "utility", "named"),
    [
        (hs.curve(Lomax, scale=AGE / 9), np.exp(-hs.time), None),
        (exponential(1), hs.apply(np.sqrt, AGE / 100), None),
        (hs.curve(Untraceable, scale=AGE / 9), 1, "Untraceable"),
        (exponential(1), hs.apply(lambda t: np.exp(-t), hs.time), "apply"),
    ],
)
def test_the_summary_says_when_python_is_called_for_each_life(curve, utility, named):
    built = realistic(transitions={"Well": {"Dead": curve}}, utility=utility, costs=None)
    text = str(built.simulate(replicates=2).summary())
    assert ("slow" in text) == bool(named)
    assert named is None or named in text


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_ends_a_task_that_would_take_hours(threads):
    rows = {"A": {"B": exponential(1e7)}, "B": {"A": exponential(1e7)}}
    built = hs.IndividualModel(rows, strategies=["S"], horizon=50, discount=0, max_jumps=2**30)
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        built.simulate(100, seed=1, threads=threads)


@pytest.mark.parametrize("years", [1 / 8766, 1 / 52, 1, 30])
@pytest.mark.parametrize("is_later", [False, True])
def test_a_treatment_of_any_length(years, is_later):
    treated = hs.during(hs.curve("weibull", shape=3, scale=years), 52_000)
    rows = {"A": {"Dead": exponential(0.001)}}
    if is_later:
        rows = {"A": {"B": exponential(1), "Dead": exponential(0.001)}, "B": rows["A"]}
    built = hs.IndividualModel(rows, strategies=["S"], costs=treated, discount=0, horizon=100)
    expected = quad(lambda x: min(np.exp(-(x**3)), np.exp(-0.001 * years * x)), 0, 3.3)[0]
    found = built.simulate().totals()["cost"].item()
    assert found == pytest.approx(52_000 * years * expected, rel=2e-4 if is_later else 1e-7)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (np.exp(-(((hs.time - 2.9) / 0.01) ** 2)), 0.01 * np.sqrt(np.pi)),
        ((hs.time**2 > 8) & (hs.time**2 < 8.5), 8.5**0.5 - 8**0.5),
        (hs.apply(lambda t: 1.0 * (np.abs(t - 2.9) < 0.03), hs.time), 0.06),
        (np.exp(-1e4 * hs.time), 1e-4),
    ],
)
def test_a_short_pulse_is_not_stepped_over(pulse, area):
    built = hs.IndividualModel({"A": {"Dead": hs.after(9)}}, ["S"], costs=pulse, discount=0)
    assert built.simulate(replicates=3).totals()["cost"].item() == pytest.approx(area, rel=1e-6)


@pytest.mark.parametrize("power", [2, 3])
def test_a_pole_that_nobody_meets(power):
    rows = {"A": {"B": hs.after(2)}, "B": {"Dead": hs.after(8)}}
    built = hs.IndividualModel(rows, ["S"], costs={"Care": {"B": hs.time**-power}}, discount=0)
    expected = (2.0 ** (1 - power) - 10.0 ** (1 - power)) / (power - 1)
    assert built.simulate(replicates=1).totals()["cost"].item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (hs.where(hs.time > 1, 1 / hs.entry_time, 0), 7),
        ({"A": hs.during(exponential(0), np.sqrt(1 - hs.time))}, (1 - 0.5**1.5) * 2 / 3),
    ],
)
def test_an_amount_may_be_undefined_where_nobody_is(value, expected):
    rows = {"A": {"B": hs.after(0.5)}, "B": {"Dead": hs.after(4)}}
    built = hs.IndividualModel(rows, ["S"], costs={"Care": value}, discount=0)
    assert built.simulate(replicates=1).totals()["cost"].item() == pytest.approx(expected)


def test_inflation_on_treatment_with_no_horizon():
    treated = hs.during(exponential(0.3), np.exp(0.05 * hs.time))
    built = hs.IndividualModel({"A": {"Dead": exponential(0.2)}}, ["S"], costs=treated, discount=0)
    assert built.simulate(replicates=1).totals()["cost"].item() == pytest.approx(4)


@pytest.mark.parametrize(
    ("leaving", "curve", "until"),
    [
        (hs.after(5), exponential(0.4), None),
        (hs.after(0), exponential(0.1), None),
        (exponential(0.2), hs.after(0), None),
        (exponential(3), exponential(0.02), 4.5),
    ],
)
def test_doses_at_the_very_time_of_a_move_in_a_psa(leaving, curve, until):
    rows = {"A": {"B": leaving, "Dead": exponential(AGE / 300)}, "B": {"Dead": exponential(1)}}
    doses = {"Drug": {"A": hs.during(curve, hs.once(1, at=np.arange(6)), until=until)}}
    built = realistic(transitions=rows, costs=doses, horizon=5, max_age=None, utility=None)
    exact, carried = built.simulate(replicates=1), built.simulate(1, seed=1, replicates=400)
    assert_allclose(carried.totals()["cost"], exact.totals()["cost"], rtol=0.004)


def test_a_seasonal_hazard_ratio():
    ratio = hs.where(np.sin(2 * np.pi * hs.time) > 0.9, 5, 1)
    rows = {"A": {"Dead": exponential(0.1).hazard_ratio(ratio)}}
    built = hs.IndividualModel(rows, ["S"], discount=0, horizon=30)
    t = (np.arange(600_000) + 0.5) / 20_000
    hazard = np.where(np.sin(2 * np.pi * t) > 0.9, 0.5, 0.1)
    expected = np.exp(-np.cumsum(hazard) / 20_000).sum() / 20_000
    found = built.simulate(replicates=5_000).totals()["life_years"].item()
    assert found == pytest.approx(expected, rel=0.05)


def test_hundreds_of_exits():
    rows = {"A": {f"Dead of {k}": exponential(0.001) for k in range(300)}}
    run = hs.IndividualModel(rows, ["S"], discount=0).simulate(replicates=5_000)
    assert run.totals()["life_years"].item() == pytest.approx(1 / 0.3, rel=0.05)


def test_a_week_of_treatment_among_deaths():
    treated = hs.during(hs.curve("weibull", shape=3, scale=7 / 365.25), 52_000)
    built = hs.IndividualModel({"A": {"Dead": exponential(0.1)}}, ["S"], costs=treated, discount=0)
    uncapped = 52_000 * 7 / 365.25 * gamma(4 / 3)
    assert built.simulate().totals()["cost"].item() == pytest.approx(uncapped, rel=1e-4)


def test_treatment_in_a_short_stay():
    rows = {"A": {"B": exponential(500)}, "B": {"Dead": exponential(100)}}
    treated = hs.during(exponential(0.01), 1000)
    built = hs.IndividualModel(rows, ["S"], costs=treated, discount=0, horizon=10)
    assert built.simulate().totals()["cost"].item() == pytest.approx(12, rel=0.01)


def test_default_replicates_follow_the_weights():
    patients = pd.DataFrame({"rate": [0.3] + [0.14] * 999, "w": [10_000] + [1] * 999})
    rows = {"A": {"Dead": exponential(hs.column("rate"))}}
    built = hs.IndividualModel(rows, ["S"], patients=patients, weights="w", discount=0)
    run = built.simulate(keep_paths=True)
    assert (run.paths["patient"] == 0).sum() > 90_000
    expected = np.average(1 / patients["rate"], weights=patients["w"])
    assert run.totals()["life_years"].item() == pytest.approx(expected, abs=0.04)


def test_a_life_table_with_no_effect_never_ends_a_life():
    rows = {"A": {"Dead": TABLE.curve(age=97, sex="male").hazard_ratio(0)}}
    built = hs.IndividualModel(rows, ["S"], horizon=20, discount=0)
    for run in (built.simulate(replicates=9), built.solve()):
        assert run.totals()["life_years"].item() == pytest.approx(20)
