import numpy as np
import pytest

import hesimstats as hs


def _cohort(rate=0.2, **arguments):
    death = hs.curve("exponential", rate=rate)
    return hs.CohortModel({"Well": {"Dead": death}}, **arguments)


def _partitioned(rate=0.2, **arguments):
    death = hs.curve("exponential", rate=rate)
    return hs.PartitionedSurvivalModel([death], states=["Well", "Dead"], **arguments)


@pytest.fixture(params=[_cohort, _partitioned], ids=["cohort", "partitioned"])
def mortal(request):
    """Return a builder of each type of model, in which everyone is Well until they die."""

    def build(rate=0.2, **arguments):
        timing = {} if "cycles" in arguments else {"horizon": 10}
        return request.param(rate, **{"strategies": ["SOC"], "discount": 0} | timing | arguments)

    return build


@pytest.fixture
def total():
    """Return a function that gives one column of a base case with one strategy."""
    return lambda model, column="cost": model.simulate().totals()[column].item()


@pytest.fixture
def trace():
    """Return a function that gives a base case's occupancy as (state, time)."""
    return lambda model: np.reshape(
        model.simulate().state_probs()["prob"].to_numpy(), (len(model.states), -1)
    )
