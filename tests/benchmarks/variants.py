"""One change at a time to a plain model, timed in turn with it in one process.

`python -m tests.benchmarks.variants NAME ...` prints a JSON line for each. A variant does its
set-up, and returns the job to time and a check of the job's result, as a workload does.
"""

import json
import statistics
import sys
import time
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import hesimstats as hs
from tests.benchmarks import models

REPEATS = 3
AGE, FEMALE = hs.column("age"), hs.column("female")
DEATHS = hs.datasets.load("life_table_us_2019")
LIFE_TABLE = hs.life_table(DEATHS)
# Made up.
NORMS = {
    "age": [0, 35, 45, 55, 65, 75, 85],
    "male": [0.93, 0.91, 0.85, 0.80, 0.78, 0.75, 0.70],
    "female": [0.92, 0.90, 0.84, 0.79, 0.76, 0.71, 0.65],
}


class Burr(hs.Family):
    """A user's family that gives only its cumulative hazard."""

    parameters = {"shape": "log", "scale": "log"}
    location = "scale"

    def cumhaz(self, t, shape, scale):
        return 3 * np.log1p((t / scale) ** shape)


class Draft:
    """The arguments of the `individual` model. Each change returns the draft, so they chain."""

    def __init__(self, fit, ageing=False):
        self.curves = (fit.given(age=AGE + hs.entry_time) if ageing else fit).curves()
        self.arguments = models.oncology(stepped=True)

    def model(self, patients):
        return hs.IndividualModel(self.curves, patients=patients, max_age=100, **self.arguments)

    def modify(self, verb, *inputs, move=("Stable", "Progression"), **options):
        origin, destination = move
        row = self.curves[origin]
        row[destination] = getattr(row[destination], verb)(*inputs, **options)
        return self

    def wane(self, move=("Stable", "Progression")):
        return self.modify("wane", to="SOC", start=2, end=5, move=move)

    def floor(self, sex=None):
        background = LIFE_TABLE.curve(sex=sex or hs.where(FEMALE, "female", "male"))
        for state in self.curves:
            self.modify("floor", background, move=(state, "Death"))
        return self

    def age_adjusted(self, table=None, by=None):
        norm = hs.population_utility(AGE + hs.time, 1 - FEMALE, table=table)
        norm = norm if by is None else norm * by
        utility = self.arguments["utility"]
        self.arguments["utility"] = {state: value * norm for state, value in utility.items()}
        return self

    def during(self, until_progression=True, doses=False, scale=2, until=2):
        costs = self.arguments["costs"]
        later, price = dict(costs["Drug"]), costs["Drug"]["Stable"]
        del later["Stable"]
        if doses:
            price = hs.once(price * 21 / 365.25, at=np.arange(35) * 21 / 365.25)
        treated = hs.during(hs.curve("weibull", shape=1.2, scale=scale), price, until=until)
        costs["Drug"] = [{"Stable": treated} if until_progression else treated, later]
        return self


def realistic(fit):
    return Draft(fit, ageing=True).age_adjusted().wane().floor().during()


def waning_after_progression(fit):
    # The fit has no effect of treatment on this move, so it is given one.
    move, effect = ("Progression", "Death"), hs.LogNormal(median=0.7, sdlog=0.1)
    ratio = hs.by("strategy", {"SOC": 1}, default=effect)
    return Draft(fit).modify("hazard_ratio", ratio, move=move).wane(move)


def stand_ins(patients):
    """Return eight weighted patients: the mean of each quarter of the ages of each sex."""
    quarter = patients.groupby("female")["age"].transform(pd.qcut, 4, labels=False)
    bands = patients.groupby(["female", quarter.rename("quarter")])["age"]
    return bands.agg(age="mean", count="size").reset_index()


def agrees_with_solve(model, patients):
    """Check the first draws of a PSA against `solve`, for a few patients who stand in for all."""

    def check(totals):
        draws = min(20, totals["draw"].nunique())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hs.ModelWarning)  # The grid is coarse on purpose.
            few = model().replace(patients=stand_ins(patients), weights="count")
            solved = few.solve(draws, 1, step=0.5, threads=1).totals()
        found, expected = (
            frame.groupby("strategy", observed=True)[["life_years", "qalys", "Drug"]].mean()
            for frame in (totals[totals["draw"] < draws], solved)
        )
        # A life's totals vary by under 80% of their mean, so this is four standard errors.
        assert_allclose(found, expected, rtol=3.2 / np.sqrt(draws * len(patients)))

    return check


fitted = cache(models.individual_fit)


def individual(change=Draft, draws=1000, **fit_options):
    fit, patients = fitted(**fit_options), models.data("patients")

    def model():
        return change(fit).model(patients)

    return lambda: model().simulate(draws, 1, threads=1).totals(), agrees_with_solve(
        model, patients
    )


def modified(verb, *inputs, **options):
    return partial(individual, lambda fit: Draft(fit).modify(verb, *inputs, **options))


WEEKS, COHORT_AGE = 52 * 40, 60
EFFECT = {"Old": 1, "New": 0.7}
BACKGROUND = LIFE_TABLE.curve(age=COHORT_AGE, sex="female")
BACKGROUND_RATES = -np.log1p(-DEATHS.set_index("age")["female"].to_numpy()[COHORT_AGE:][:40])


def weekly_recursion(exits, scale, effect):
    """Return the weekly cohort's discounted years in its two living states, by NumPy alone.

    `exits(own, since, now, effect)` gives the hazards out of Progression by destination, from the
    log-logistic's own hazard, the time in the state and the model time.
    """
    nodes, weights = np.polynomial.legendre.leggauss(4)
    nodes, weights = (nodes + 1) / 2 / 52, weights / 2 / 52
    since = np.arange(WEEKS)[:, None] / 52 + nodes
    own = 1.4 / since / (1 + (since / scale) ** -1.4)
    stable, tunnels, occupancy = 1.0, np.zeros(0), [(1.0, 0.0)]
    for week in range(WEEKS):
        hazards = exits(own[:week], since[:week], week / 52 + nodes, effect)
        cumhaz = {destination: hazard @ weights for destination, hazard in hazards.items()}
        total = sum(cumhaz.values())
        leaving = tunnels * -np.expm1(-total)
        progression = 0.3 * effect
        moved = stable * -np.expm1(-(progression + 0.02) / 52)
        stable += (leaving * cumhaz.get("Stable", 0) / total).sum() - moved
        tunnels = np.append(moved * progression / (progression + 0.02), tunnels - leaving)
        occupancy.append((stable, tunnels.sum()))
    years = np.arange(WEEKS + 1) / 52
    return np.trapezoid(np.array(occupancy) * 1.035 ** -years[:, None], years, axis=0)


def cohort(change=lambda death: {"Death": death}, exits=lambda own, *_: {"Death": own}, draws=100):
    """A weekly cohort. `change` gives the ways out of Progression, and `exits` their hazards."""

    def job():
        scale = hs.LogNormal(median=2.5, ci=(2.1, 3.0), name="scale")
        stable = {
            "Progression": hs.curve("exponential", rate=0.3 * hs.by("strategy", EFFECT)),
            "Death": hs.curve("exponential", rate=0.02),
        }
        death = hs.curve("loglogistic", shape=1.4, scale=scale, clock="reset")
        psa = hs.CohortModel(
            {"Stable": stable, "Progression": change(death)},
            strategies=list(EFFECT),
            utility={"Stable": 0.8, "Progression": 0.6},
            costs={"Care": {"Progression": 9500}},
            discount=0.035,
            cycle_length=1 / 52,
            cycles=WEEKS,
        ).simulate(draws, 1, threads=1)
        return psa.totals(), psa.parameters["scale"]

    def check(result):
        totals, scales = result
        for row in totals.iloc[[0, -1]].itertuples():
            stable, progressed = weekly_recursion(exits, scales[row.draw], EFFECT[row.strategy])
            expected = [0.8 * stable + 0.6 * progressed, 9500 * progressed]
            assert_allclose([row.qalys, row.cost], expected, rtol=1e-5)

    return job, check


def background(now):
    return BACKGROUND_RATES[now.astype(int)]


def fading(years):
    return np.exp(-0.4 * np.exp(-0.3 * years))


INDIVIDUAL = {
    "age_utility": partial(individual, lambda fit: Draft(fit).age_adjusted()),
    "wane": partial(individual, lambda fit: Draft(fit).wane()),
    "floor": partial(individual, lambda fit: Draft(fit).floor()),
    "during_stable": partial(individual, lambda fit: Draft(fit).during()),
    "during_alive": partial(individual, lambda fit: Draft(fit).during(until_progression=False)),
    "given_age": partial(individual, partial(Draft, ageing=True)),
    "cure": modified("cure", 0.2),
    "splice": modified("splice", hs.curve("exponential", rate=0.1), at=3),
    "stopped_ratio": modified("hazard_ratio", hs.where(hs.time < 2, 0.7, 1)),
    "smooth_ratio": modified("hazard_ratio", fading(hs.time)),
    "own_family": partial(individual, family=Burr),
    "spline_of_age": partial(
        individual,
        partial(Draft, ageing=True),
        age="bs(age, df=3, degree=2, lower_bound=0, upper_bound=180)",
    ),
    "age_band_ratio": modified(
        "hazard_ratio", hs.steps(AGE + hs.time, {0: 0.8, 55: 0.9, 65: 1, 75: 1.2, 85: 1.5})
    ),
    "utility_norms": partial(individual, lambda fit: Draft(fit).age_adjusted(NORMS)),
    "later_wane": partial(individual, waning_after_progression),
    "doses": partial(individual, lambda fit: Draft(fit).during(doses=True)),
    "mixed_floor": partial(individual, lambda fit: Draft(fit).floor({"male": 0.6, "female": 0.4})),
    "ratio_on_floor": partial(
        individual,
        lambda fit: Draft(fit).floor().modify("hazard_ratio", 0.8, move=("Progression", "Death")),
    ),
    "wane_on_floor": partial(individual, lambda fit: Draft(fit).floor().wane(("Stable", "Death"))),
    "gengamma": partial(individual, family="gengamma"),
    "lognormal_wane": partial(individual, lambda fit: Draft(fit).wane(), family="lognormal"),
    "gengamma_wane": partial(individual, lambda fit: Draft(fit).wane(), family="gengamma"),
    "own_family_wane": partial(individual, lambda fit: Draft(fit).wane(), family=Burr),
    "during_by_age": partial(
        individual,
        lambda fit: Draft(fit).during(
            False, scale=np.exp(hs.Normal(0.01, 0.001) * AGE), until=None
        ),
    ),
    "during_on_floor": partial(individual, lambda fit: Draft(fit).floor().during(until=None)),
    "lognormal_smooth": partial(
        individual,
        lambda fit: Draft(fit).modify("hazard_ratio", fading(hs.time)),
        family="lognormal",
    ),
    "two_clock_utility": partial(
        individual, lambda fit: Draft(fit).age_adjusted(by=1 - 0.2 * np.exp(-hs.time_in_state))
    ),
}
COHORT = {
    "cohort_floor": partial(
        cohort,
        lambda death: {"Death": death.floor(BACKGROUND)},
        lambda own, since, now, effect: {"Death": np.maximum(own, background(now))},
    ),
    "cohort_wane": partial(
        cohort,
        lambda death: {
            "Death": death.hazard_ratio(hs.by("strategy", EFFECT)).wane(to="Old", start=2, end=5)
        },
        lambda own, since, now, effect: {"Death": own * np.interp(now, [2, 5], [effect, 1])},
    ),
    "cohort_plus": partial(
        cohort,
        lambda death: {"Death": death.plus(BACKGROUND)},
        lambda own, since, now, effect: {"Death": own + background(now)},
    ),
    "cohort_smooth_ratio": partial(
        cohort,
        lambda death: {"Death": death.hazard_ratio(fading(hs.time))},
        lambda own, since, now, effect: {"Death": own * fading(now)},
    ),
    "cohort_competing": partial(
        cohort,
        lambda death: {
            "Stable": hs.curve("gompertz", shape=-0.5, rate=0.2, clock="reset"),
            "Death": death.floor(BACKGROUND),
        },
        lambda own, since, now, effect: {
            "Stable": 0.2 * np.exp(-0.5 * since),
            "Death": np.maximum(own, background(now)),
        },
    ),
}


def measure(name, **size):
    """Return the median seconds of a variant and of its plain model, which take turns."""
    variant, unchanged = (
        (COHORT[name], cohort) if name in COHORT else (INDIVIDUAL[name], individual)
    )
    job, check = variant(**size)
    jobs = {"unchanged": unchanged(**size)[0], "seconds": job}
    jobs["unchanged"]()
    check(job())  # Also the warm-up. The seed is fixed, so every later call gives this result.
    seconds = {key: [] for key in jobs}
    for _ in range(REPEATS):
        for key, each in jobs.items():
            start = time.perf_counter()
            each()
            seconds[key].append(time.perf_counter() - start)
    return {"name": name} | {key: statistics.median(times) for key, times in seconds.items()}


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(json.dumps(measure(name)), flush=True)
