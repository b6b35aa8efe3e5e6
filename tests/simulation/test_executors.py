"""Where the work runs changes no bit of a result, and no word of a refusal."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import hesimstats as hs

SCALE = hs.LogNormal(median=6, sdlog=0.1, name="scale")
SICK = hs.Beta(mean=0.6, se=0.05, name="sick")
NEW = hs.column("strategy") == "New"


def shared_arguments(patients, tripwire):
    return {
        "strategies": ["Old", "New"],
        "patients": {"age": np.linspace(50, 80, patients), "arm": np.arange(patients) % 2},
        "groups": "arm",
        "utility": {"Well": 0.9, "Sick": SICK if tripwire is None else hs.apply(tripwire, SICK)},
        "costs": {"Drug": {"Well": 900 * NEW}, "Death": hs.once(5000, entering="Dead")},
        "discount": 0.035,
        "horizon": 20,
    }


def transitions():
    scale = SCALE * (1 + 0.3 * NEW) * 65 / hs.column("age")
    return {
        "Well": {
            "Sick": hs.curve("weibull", shape=1.4, scale=scale),
            "Dead": hs.curve("exponential", rate=hs.Gamma(mean=0.02, se=0.005, name="rate")),
        },
        "Sick": {"Dead": hs.curve("gompertz", shape=0.1, rate=0.2, clock="forward")},
    }


def individual_model(patients, tripwire=None):
    return hs.IndividualModel(transitions(), **shared_arguments(patients, tripwire))


def cohort_model(tripwire=None):
    return hs.CohortModel(transitions(), cycle_length=0.25, **shared_arguments(30, tripwire))


def tables(outcomes):
    return [outcomes.totals(by_group=True), outcomes.by_state(), outcomes.state_probs()]


def individual(tripwire=None, **workers):
    model = individual_model(40, tripwire)
    return tables(model.simulate(30, seed=1, replicates=1000, times=[1, 5, 20], **workers))


def cohort(tripwire=None, **workers):
    return tables(cohort_model(tripwire).simulate(500, seed=1, **workers))


def solve(tripwire=None, **workers):
    model = individual_model(10, tripwire)
    return tables(model.solve(60, seed=1, times=[1, 5, 20], step=0.125, **workers))


def one_way(tripwire=None, **workers):
    return [hs.one_way(individual_model(40, tripwire), wtp=30_000, **workers).frame]


def bootstrap(tripwire=None, **workers):
    class Exponential(hs.Family):
        parameters = {"rate": "log"}

        def cumhaz(self, t, rate):
            return tripwire(rate) * t

    data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id").head(300)
    dist = "weibull" if tripwire is None else Exponential
    fit = hs.survreg("Surv(os_time, os_status) ~ age", data, dist=dist).fit()
    return [fit.bootstrap(300, seed=1, **workers).draw(300)]


each_job = pytest.mark.parametrize("job", [individual, cohort, solve, one_way, bootstrap])


@cache
def on_one_thread(job):
    return job(threads=1)


def assert_identical(found, expected):
    for one, other in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(params=[2, 7, "processes", "dask"])
def workers(request):
    if isinstance(request.param, int):
        return {"threads": request.param}
    return {"executor": request.getfixturevalue(request.param)}


@each_job
def test_each_job_here_is_large_enough_to_be_shared_out(job):
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *call):
            self.tasks += 1
            return super().submit(*call)

    with Counting(2) as pool:
        assert_identical(job(executor=pool), on_one_thread(job))
    assert pool.tasks >= 4


@each_job
def test_results_are_identical_bit_for_bit(job, workers):
    assert_identical(job(**workers), on_one_thread(job))


def in_a_worker(action):
    """Return a function that changes nothing, but calls `action` in any other process."""
    parent = os.getpid()

    def tripwire(values):
        if os.getpid() != parent:
            action()
        return values

    return tripwire


def refusal(run, **workers):
    with pytest.raises(hs.InputError) as caught:
        run(**workers)
    return caught.value


@pytest.mark.parametrize("method", ["individual", "cohort", "solve"])
def test_a_bad_draw_is_refused_in_the_same_words(method, workers):
    draws = pd.DataFrame({"scale": np.full(60, 6.0)})
    draws.loc[[41, 57], "scale"] = -3.0
    run = {
        "individual": partial(individual_model(40).simulate, replicates=200),
        "cohort": cohort_model().simulate,
        "solve": partial(individual_model(10).solve, step=0.25),
    }[method]
    here = refusal(run, draws=draws, seed=1, threads=1)
    there = refusal(run, draws=draws, seed=1, **workers)
    assert "draw 41" in str(here)
    assert str(there) == str(here)
    assert ("In a worker" in str(there.__cause__)) == ("executor" in workers)


@each_job
@pytest.mark.parametrize("executor", ["processes", "dask"])
def test_an_input_error_in_the_users_code_comes_back_from_a_worker(job, executor, request):
    def refuse():
        raise hs.InputError("The dose is 0 mg.")

    error = refusal(partial(job, in_a_worker(refuse)), executor=request.getfixturevalue(executor))
    assert str(error).startswith("The dose is 0 mg.")


def dying_once(folder):
    """Return a tripwire that ends one worker abruptly, after the work has begun."""

    def die():
        if not (folder / "begun").exists():
            (folder / "begun").touch()
            return
        try:
            (folder / "died").touch(exist_ok=False)
        except FileExistsError:
            return
        os._exit(1)

    return in_a_worker(die)


# These come last: a restarted worker has to import everything again, and a pool stays broken.
@pytest.mark.parametrize("job", [bootstrap, individual])
@pytest.mark.filterwarnings("ignore:The Dask client has no workers yet")  # On a busy machine.
def test_dask_gives_the_same_when_a_worker_dies_mid_run(job, dask, tmp_path):
    tripwire = dying_once(tmp_path)
    assert_identical(job(tripwire, executor=dask), job(tripwire, threads=1))
    assert (tmp_path / "died").exists()


def test_a_process_pool_gives_the_same_when_a_worker_dies_mid_run(processes, tmp_path):
    tripwire = dying_once(tmp_path)
    with pytest.warns(hs.HesimstatsWarning, match="lost a worker"):
        found = individual(tripwire, executor=processes)
    assert_identical(found, individual(tripwire, threads=1))
