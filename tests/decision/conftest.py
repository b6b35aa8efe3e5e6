import numpy as np
import pandas as pd
import pytest

import hesimstats as hs


def _totals(**strategies):
    """Return a totals frame from strategy=(cost, qalys), each a number or a value per draw."""
    size = max(np.size(values) for pair in strategies.values() for values in pair)
    parts = [
        pd.DataFrame({"draw": range(size), "strategy": name, "cost": cost, "qalys": qalys})
        for name, (cost, qalys) in strategies.items()
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="session")
def totals():
    return _totals


@pytest.fixture
def psa():
    rng = np.random.default_rng(3)
    return _totals(
        **{
            name: (rng.normal(2e4 * i, 5e3, 200), rng.normal(5 + i / 2, 0.3, 200))
            for i, name in enumerate(["Old", "New", "Newer"])
        }
    )


def _model(kind):
    """Return a small model of any type, with a price, a hazard ratio and correlated log rates."""
    new = hs.column("strategy") == "New"
    ratio = hs.where(new, hs.LogNormal(median=0.7, ci=(0.5, 0.98), name="hr"), 1)
    logs = hs.MultiNormal({"ill": -1.0, "die": -2.0}, [[0.04, 0.01], [0.01, 0.01]], name="logs")
    price = hs.Fixed(1000, range=(500, 3000), name="price") * new
    utility = hs.Beta(mean=0.5, se=0.1, name="utility")
    falls, dies = ratio * np.exp(logs["ill"]), np.exp(logs["die"])
    if kind == "decision":
        return hs.DecisionModel(["Old", "New"], 1 / falls + utility / dies, price / falls)
    shared = {
        "strategies": ["Old", "New"],
        "utility": {"Well": 0.9, "Ill": utility},
        "costs": {"Drug": {"Well": price}},
        "discount": 0.03,
        "horizon": 10,
    }
    falling, dying = (hs.curve("exponential", rate=rate) for rate in (falls, dies))
    if kind == "partitioned":
        curves = [hs.curve("exponential", rate=falls + dies), dying]
        return hs.PartitionedSurvivalModel(curves, states=["Well", "Ill", "Dead"], **shared)
    build = hs.CohortModel if kind == "cohort" else hs.IndividualModel
    return build({"Well": {"Ill": falling}, "Ill": {"Dead": dying}}, **shared)


@pytest.fixture(scope="session")
def model_of_kind():
    return _model


@pytest.fixture(params=["decision", "cohort", "partitioned", "individual"])
def any_model(request):
    return _model(request.param)
