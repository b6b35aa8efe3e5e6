"""Print, as JSON, seeded results of every model type and of several fitters.

Each platform's Python runs this, with only the wheel installed.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import hesimstats as hs
from hesimstats._kernels.vector import instruction_set

EFFECT = hs.by("strategy", {"Old": 1, "New": hs.LogNormal(median=0.7, sdlog=0.1)})
FALLS_ILL = hs.curve("gengamma", mu=hs.Normal(mean=1.5, se=0.1), sigma=0.8, Q=0.4)
DEATH = hs.curve("gompertz", shape=0.1, rate=hs.Gamma(mean=0.02, se=0.004), clock="forward")
TRANSITIONS = {
    "Well": {"Sick": FALLS_ILL.hazard_ratio(EFFECT), "Dead": DEATH},
    "Sick": {"Dead": hs.curve("weibull", shape=1.3, scale=4, clock="reset").plus(DEATH)},
}
USUAL: dict[str, Any] = {"strategies": ["Old", "New"], "discount": 0.035, "horizon": 20}
VALUES: dict[str, Any] = {
    "utility": {"Well": hs.Beta(mean=0.8, se=0.02), "Sick": 0.6},
    "costs": {"Care": {"Sick": hs.Gamma(mean=9000, se=900)}},
}


def models() -> Iterator[tuple[str, Any]]:
    """Yield a model of each type."""
    yield "individual", hs.IndividualModel(TRANSITIONS, **USUAL, **VALUES)
    yield "cohort", hs.CohortModel(TRANSITIONS, cycle_length=0.25, **USUAL, **VALUES)

    endpoints = [FALLS_ILL.hazard_ratio(EFFECT).plus(DEATH), DEATH]
    layout: dict[str, Any] = {"states": ["Well", "Sick", "Dead"], "cycle_length": 0.25}
    yield "partitioned", hs.PartitionedSurvivalModel(endpoints, **layout, **USUAL, **VALUES)

    pressure = hs.attribute("pressure")
    stroke = hs.curve("exponential", rate=0.04 * EFFECT * np.exp(0.03 * (pressure - 140)))
    life: dict[str, Any] = {
        "attributes": {"pressure": hs.random("normal", mean=140, sd=10)},
        "events": {
            "Stroke": hs.event(stroke, to=hs.chance({"Dead": 0.15})),
            "Year": hs.event(every=1, set={"pressure": pressure + 1}),
            "Other death": hs.event(DEATH, to="Dead"),
        },
        "costs": {"Strokes": hs.once(12_000, on="Stroke")},
    }
    yield "discrete events", hs.IndividualModel(**life, **USUAL)

    epidemic = hs.from_rates({"S": {"I": 3 * EFFECT * hs.share("I")}, "I": {"R": 1}})
    people: dict[str, Any] = {"start": {"I": 0.01, "S": hs.REST}, "alive": ["R"]}
    yield "transmission", hs.CohortModel(epidemic, costs={"Care": {"I": 150}}, **people, **USUAL)

    dies = hs.chance(hs.Beta(a=10, b=90) * EFFECT)
    yield "tree", hs.DecisionModel(["Old", "New"], qalys=hs.where(dies, 0, 11), costs=900 / EFFECT)


def simulations() -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each model's totals, draw by draw."""
    for name, model in models():
        yield name, model.simulate(draws=20, seed=1).totals()
        if name == "individual":
            yield "solved", model.solve(draws=5, seed=1).totals()


def fits() -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield seeded draws of the coefficients, which show the estimates and their covariance."""
    trial = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
    survival = "Surv(os_time, os_status) ~ female + age"
    weibull = hs.survreg(survival, trial, dist="weibull").fit()
    costs = hs.datasets.load("psm4_costs_medical")
    moves = {"Stable": ["Progression", "Death"], "Progression": ["Death"]}
    visits = hs.datasets.load("onc3p")
    results = {
        "weibull": weibull,
        "bootstrap": weibull.bootstrap(50, seed=1),
        "gengamma": hs.survreg(survival, trial, dist="gengamma").fit(),
        "spline": hs.survreg(survival, trial, dist=hs.Spline(1)).fit(),
        "cox": hs.cox(survival, trial).fit(),
        "gamma costs": hs.regress("costs ~ female", costs, family="gamma").fit(),
        "panel": hs.panel_markov("state ~ 1", visits, moves, "patient_id", exact=True).fit(),
    }
    for name, result in results.items():
        yield name, result.draw(20, seed=1)


def as_columns(tables: Iterator[tuple[str, pd.DataFrame]]) -> dict[str, list[float]]:
    """Return every column of real numbers, by its table's name and its own."""
    return {
        f"{name}: {column}": values.tolist()
        for name, table in tables
        for column, values in table.select_dtypes(float).items()
    }


if __name__ == "__main__":
    found = {"simulations": as_columns(simulations()), "fits": as_columns(fits())}
    print(json.dumps({"instruction set": instruction_set(), **found}))
