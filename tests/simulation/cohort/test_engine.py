"""Results do not depend on how the work is cut up."""

import pickle
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import hesimstats as hs
from hesimstats.simulation.cohort import engine

PATIENTS = pd.DataFrame(
    {"age": [50, 60, 70, 60, 50, 81], "sex": list("FFFMMM"), "share": [1, 2, 3, 4, 5, 0]}
)


def _cohort(curves, **arguments):
    rows = {"Well": {"Sick": curves[0], "Dead": curves[1]}, "Sick": {"Dead": curves[0]}}
    stay = {"Sick": 100 / (1 + hs.time_in_state + hs.time)}
    costs = arguments.pop("costs") | {"Stay": [stay, hs.once(hs.entry_time, leaving="Sick")]}
    return hs.CohortModel(rows, costs=costs, **arguments)


def _partitioned(curves, **arguments):
    curves = [curves[0].plus(curves[1]), curves[1]]
    return hs.PartitionedSurvivalModel(curves, ["Well", "Sick", "Dead"], **arguments)


@pytest.fixture(params=[_cohort, _partitioned], ids=["cohort", "partitioned"])
def model(request):
    ratio = hs.by("strategy", {"New": hs.LogNormal(median=0.7, ci=(0.6, 0.8))}, default=1)
    scale = hs.Gamma(mean=300, se=20) / hs.column("age")
    onset = hs.curve("weibull", shape=hs.Normal(1.3, 0.05), scale=scale, clock="reset")
    return request.param(
        [onset.hazard_ratio(ratio), hs.curve("gompertz", shape=0.1, rate=0.02, clock="forward")],
        strategies=["Old", "New", "Same as old"],
        patients=PATIENTS,
        weights="share",
        groups="sex",
        utility={"Well": hs.Beta(a=8, b=2) * (1 - hs.time / 100), "Sick": 0.5},
        costs={
            "Events": [
                hs.once(hs.Gamma(mean=9, se=2), entering="Dead"),
                hs.once(1, at=[4, 7.3, 10]),
            ],
            "Drug": hs.during(hs.curve("exponential", rate=0.3), [5, hs.once(2, at=[0, 4, 5.1])]),
        },
        discount=0.03,
        cycle_length=0.5,
        horizon=10,
    )


def tables(outcomes):
    parts = (outcomes.totals, outcomes.by_state, outcomes.by_time, outcomes.state_probs)
    return [part(by_group=True) for part in parts]


def test_bits_do_not_depend_on_threads_or_the_number_of_draws(model, monkeypatch):
    monkeypatch.setattr(engine, "_BLOCK_POINTS", 2**15)
    many = tables(model.simulate(150, seed=1, threads=1))
    for draws, threads in ((150, 3), (1, 1), (7, 2)):
        for few, more in zip(tables(model.simulate(draws, 1, threads)), many, strict=True):
            pd.testing.assert_frame_equal(few, more.head(len(few)), check_exact=True)


def test_other_processes_and_pickles_give_the_same_bits(model):
    expected = model.simulate(5, seed=1).totals()
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        found = pickle.loads(pickle.dumps(model)).simulate(5, seed=1, executor=executor)
    pd.testing.assert_frame_equal(found.totals(), expected, check_exact=True)


def test_identical_strategies_differ_by_exactly_zero(model):
    totals = model.simulate(33, seed=2).totals().set_index("strategy")
    assert (totals.loc["Old"].to_numpy() == totals.loc["Same as old"].to_numpy()).all()
    assert (totals.loc["Old"].to_numpy() != totals.loc["New"].to_numpy()).any(axis=1).all()


def test_cutting_up_patients_and_time_changes_nothing(model, monkeypatch):
    whole = tables(model.simulate(2, seed=1))
    monkeypatch.setattr(engine, "_BLOCK_POINTS", 1)
    for found, expected in zip(tables(model.simulate(2, seed=1)), whole, strict=True):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-12)


def test_weights_count_like_repeated_rows_in_any_order(model):
    repeated = PATIENTS.loc[PATIENTS.index.repeat(PATIENTS["share"])].sample(frac=1, random_state=1)
    outcomes = model.replace(patients=repeated, weights=None).simulate()
    pd.testing.assert_frame_equal(outcomes.totals(), model.simulate().totals(), rtol=1e-12)
    alone = [model.replace(patients=PATIENTS.iloc[[k]]).simulate().totals() for k in range(5)]
    mean = np.average([each["qalys"] for each in alone], axis=0, weights=[1, 2, 3, 4, 5])
    np.testing.assert_allclose(outcomes.totals()["qalys"], mean)
    shares = outcomes.state_probs(by_group=True)
    sums = shares.groupby(["strategy", "group", "time"], observed=True)["prob"].sum()
    np.testing.assert_allclose(sums, 1)


def test_replayed_draws_repeat(model):
    outcomes = model.simulate(6, seed=3)
    again = model.simulate(outcomes.parameters.iloc[[4]]).totals()
    assert again["cost"].tolist() == outcomes.totals().query("draw == 4")["cost"].tolist()
    with pytest.raises(hs.InputError, match="draws is 0"):
        model.simulate(0)


def test_identical_patients_are_worked_out_once(mortal):
    sizes = []

    def rate(age):
        sizes.append(len(age))
        return age / 500

    mortal(hs.apply(rate, hs.column("age")), patients={"age": [50, 60] * 5000}).simulate()
    assert max(sizes) == 2


def test_memory_does_not_grow_with_patients_times_draws_times_cycles(mortal):
    rate = hs.Gamma(mean=0.01, se=0.001) * hs.column("age")
    model = mortal(rate, patients={"age": np.linspace(20, 80, 5000)}, cycle_length=0.01)
    tracemalloc.start()
    model.simulate(8, seed=1, threads=1).totals()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * (8 * 5000 * 1000) / 5
