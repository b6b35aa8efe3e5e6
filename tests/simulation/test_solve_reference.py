"""solve against the reference figures."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hesimstats as hs
from tests.benchmarks import models
from tests.estimation.test_survreg_reference import REFERENCE, cases, model_of, read


def probs(outcomes, strategy):
    rows = outcomes.state_probs()
    return rows[rows["strategy"] == strategy].pivot(index="time", columns="state", values="prob")


@pytest.mark.usefixtures("shared")
def test_the_oncology_base_case():
    expected = models.reference()["individual_base"]
    oncology = models.individual_model(models.individual_fit(), models.data("patients"))
    solved = oncology.solve(times=[2, 5, 10, 20])
    for kind in ("discounted", "undiscounted"):
        totals = solved.totals(discounted=kind == "discounted")
        for column, values in expected[kind].items():
            assert_allclose(totals[column], values, rtol=1e-4)
    for strategy, rows in expected["state_probs"].items():
        assert_allclose(probs(solved, strategy), list(rows.values()), rtol=1e-4, atol=1e-6)


@pytest.mark.usefixtures("shared")
def test_six_states():
    expected = models.reference()["six_state"]
    solved = models.six_state_model(*models.six_state_fit("weibull")).solve(times=expected["times"])
    for state, shares in expected["state_probs"].items():
        assert_allclose(probs(solved, "A")[state], shares, atol=0.002)


def test_hip_replacement(shared):
    expected = json.loads((shared / "reference/textbook/expected.json").read_text())[
        "hip_individual"
    ]
    mortality = hs.curve(
        hs.Piecewise([5, 15, 25]), rate=[0.0067, 0.0193, 0.0535, 0.1548], clock="forward"
    )
    operation = hs.curve("exponential", rate=hs.prob_to_rate(0.02))
    scale = np.exp(-5.490935 - 0.0367022 * 60 - 1.344474 * (hs.column("strategy") == "new"))
    failure = hs.curve("weibull_ph", shape=np.exp(0.3740968), scale=scale, clock="forward")
    moves = {
        "primary": {"success_primary": hs.curve("exponential", rate=2), "dead": operation},
        "success_primary": {"revision": failure, "dead": mortality},
        "revision": {"success_revision": hs.after(1), "dead": mortality.plus(operation)},
        "success_revision": {
            "revision": hs.curve("exponential", rate=hs.prob_to_rate(0.04)),
            "dead": mortality,
        },
    }
    solved = hs.IndividualModel(
        moves,
        strategies=["standard", "new"],
        utility=dict(zip(moves, [0, 0.85, 0.3, 0.75], strict=True)),
        costs={
            "All": [hs.once(hs.by("strategy", {"standard": 394, "new": 579})), {"revision": 5294}]
        },
        discount=hs.Discount(0.06, effects=0.015, compounding="continuous"),
        horizon=60,
    ).solve(times=[1, 5, 10, 20, 40])
    for row in solved.totals().itertuples():
        exact = expected["base_case_exact"][row.strategy]
        assert [row.cost, row.qalys] == pytest.approx([exact["cost"], exact["effect"]], rel=1e-5)
        assert_allclose(
            probs(solved, row.strategy),
            list(expected["trace_exact"][row.strategy].values()),
            atol=1e-6,
        )


@cases("multistate")
def test_illness_death_predictions(shared, case):
    described = [
        next(fit for fit in REFERENCE["fits"] if fit["id"] == name) for name in case["fits"]
    ]
    fits = [model_of(fit, read(shared, fit)).fit() for fit in described]
    if len(fits) == 1:
        fits = [fits[0].given(trans=level) for level in "123"]
    moves = {}
    for (a, b), fit in zip(case["transitions"], fits, strict=True):
        moves.setdefault(a, {})[b] = fit.on_clock(case["clock"])
    times, patient = case["times"], pd.DataFrame([case["covariates"]], index=[0])
    for start in (1, 2):
        solved = hs.IndividualModel(
            moves, strategies=["A"], patients=patient, start=start, horizon=times[-1], discount=0,
            outcomes={"one": {1: 1}, "two": {2: 1}},
        ).solve(times=times)  # fmt: skip
        assert_allclose(
            probs(solved, "A"), np.array(case["transition_probabilities"])[:, start - 1], atol=1e-5
        )
        stays = solved.by_time()[["one", "two"]].cumsum()
        assert_allclose(stays, np.array(case["length_of_stay"])[:, start - 1, :2], atol=1e-5)
