"""Published models, against results from other software and from quadrature."""

import json

import numpy as np
import pandas as pd
import pytest

import hesimstats as hs


@pytest.fixture(scope="module")
def reference(shared):
    return json.loads((shared / "reference/simulation.json").read_text())


@pytest.fixture(scope="module")
def oncology(shared):
    arms = "Surv(time, status) ~ strategy_name + female + age"
    formulas = {
        "Stable": {"Progression": arms, "Death": arms},
        "Progression": {"Death": "Surv(time, status) ~ female + age"},
    }
    data = pd.read_csv(shared / "data/onc3.csv")
    drug = {
        "Stable": hs.by("strategy", {"SOC": 2000, "New 1": 12000, "New 2": 15000}),
        "Progression": hs.steps(hs.time_in_state, {0: 1500, 0.25: 1200}),
    }
    medical = {"Stable": hs.Gamma(mean=2000, se=2000), "Progression": hs.Gamma(mean=9500, se=9500)}
    return hs.IndividualModel(
        hs.multistate(formulas, data, dist="weibull", clock="reset").fit(),
        strategies={"strategy_name": ["SOC", "New 1", "New 2"]},
        patients=pd.read_csv(shared / "data/patients.csv"),
        utility={"Stable": hs.Beta(mean=0.8, se=0.02), "Progression": hs.Beta(mean=0.6, se=0.05)},
        costs={"Drug": drug, "Medical": medical},
        discount=hs.Discount(0.03, compounding="continuous"),
        max_age=100,
    )


def at_base(model, **options):
    """Run the base case 100 times over, for its mean and Monte Carlo standard error."""
    return model.simulate(
        model.simulate(replicates=1).parameters.iloc[[0] * 100], seed=1, **options
    )


def assert_mean(frame, column, expected):
    values = frame[column].to_numpy().reshape(frame["draw"].nunique(), -1)
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    assert (np.abs(values.mean(axis=0) - np.ravel(expected)) <= 4 * error + 1e-6).all(), column


def test_oncology_base_case(oncology, reference):
    expected = reference["individual_base"]
    outcomes = at_base(oncology, times=[2, 5, 10, 20], replicates=10)
    for kind in ("discounted", "undiscounted"):
        for column, values in expected[kind].items():
            assert_mean(outcomes.totals(discounted=kind == "discounted"), column, values)
    shares = [np.transpose(list(arm.values())) for arm in expected["state_probs"].values()]
    assert_mean(outcomes.state_probs(), "prob", shares)


def test_oncology_against_the_paper(oncology, reference):
    paper, outcomes = reference["paper"]["individual"], oncology.simulate(1000, seed=1)
    means, plain = (
        outcomes.totals(discounted=flag).groupby("strategy", observed=True).mean()
        for flag in (True, False)
    )
    np.testing.assert_allclose(means["qalys"], paper["qalys"], atol=0.06)
    np.testing.assert_allclose(plain["qalys"], paper["undiscounted_qalys"], atol=0.06)
    np.testing.assert_allclose(means["Drug"], paper["Drug"], rtol=0.02)
    np.testing.assert_allclose(means["Medical"], paper["Medical"], rtol=0.12)


def test_oncology_psa_is_nearly_free_of_patient_noise(oncology, reference):
    expected, draws = reference["individual_psa_noise_free"], 4000
    totals = oncology.simulate(draws, seed=1).totals()
    assert_mean(totals, "qalys", expected["mean_qalys"])
    qalys, cost = (totals[name].to_numpy().reshape(draws, 3) for name in ("qalys", "cost"))
    spread = (qalys[:, 1:] - qalys[:, :1]).std(axis=0)
    np.testing.assert_allclose(
        spread, expected["sd_incremental_qalys"], rtol=4 / np.sqrt(2 * draws)
    )
    for wtp, evpi in expected["evpi"].items():
        benefit = float(wtp) * qalys - cost
        loss = benefit.max(axis=1) - benefit[:, benefit.mean(axis=0).argmax()]
        error = np.hypot(loss.std() / np.sqrt(draws), expected["evpi_se"][wtp])
        assert loss.mean() == pytest.approx(evpi, abs=4 * error)


def test_six_states(shared, reference):
    data, expected = pd.read_csv(shared / "data/ebmt4_long.csv"), reference["six_state"]
    formulas = {}
    for origin, destination in data[["from", "to"]].drop_duplicates().to_numpy():
        formulas.setdefault(origin, {})[destination] = (
            "Surv(years, status) ~ match + proph + year + agecl"
        )
    fit = hs.multistate(formulas, data, dist="weibull", clock="reset").fit()
    patient = data.loc[data["patient_id"] == 2, ["match", "proph", "year", "agecl"]].head(1)
    model = hs.IndividualModel(fit, strategies=["All"], patients=patient, horizon=10, discount=0)
    shares = model.simulate(times=expected["times"], replicates=2_000_000).state_probs()
    for state, values in expected["state_probs"].items():
        np.testing.assert_allclose(shares.loc[shares["state"] == state, "prob"], values, atol=0.002)


def test_hip_replacement(shared):
    expected = json.loads((shared / "reference/textbook/expected.json").read_text())[
        "hip_individual"
    ]
    new, operative = hs.column("strategy") == "new", -np.log(1 - 0.02)
    rates = np.array([0.0067, 0.0193, 0.0535, 0.1548])

    def mortality(extra):
        return hs.curve(hs.Piecewise([5, 15, 25]), rate=rates + extra, clock="forward")

    scale = np.exp(-5.490935 - 0.0367022 * 60 - 1.344474 * new)
    failure = hs.curve("weibull_ph", shape=np.exp(0.3740968), scale=scale, clock="forward")
    transitions = {
        "primary": {
            "success_primary": hs.curve("exponential", rate=2),
            "dead": hs.curve("exponential", rate=operative),
        },
        "success_primary": {"revision": failure, "dead": mortality(0)},
        "revision": {"success_revision": hs.after(1), "dead": mortality(operative)},
        "success_revision": {
            "revision": hs.curve("exponential", rate=-np.log(0.96)),
            "dead": mortality(0),
        },
    }
    model = hs.IndividualModel(
        transitions,
        strategies=["standard", "new"],
        utility=dict(zip(transitions, [0, 0.85, 0.3, hs.Beta(mean=0.75, se=0.04)], strict=True)),
        costs={"Prosthesis": hs.once(hs.where(new, 579, 394)), "Care": {"revision": 5294}},
        discount=hs.Discount(0.06, effects=0.015, compounding="continuous"),
        horizon=60,
    )
    outcomes = at_base(model, times=[1, 10, 20, 40], replicates=20_000)
    exact = [expected["base_case_exact"][arm] for arm in model.strategies]
    assert_mean(outcomes.totals(), "cost", [arm["cost"] for arm in exact])
    assert_mean(outcomes.totals(), "qalys", [arm["effect"] for arm in exact])
    traces = [expected["trace_exact"][arm] for arm in model.strategies]
    shares = [np.transpose([trace[t] for t in ("1", "10", "20", "40")]) for trace in traces]
    assert_mean(outcomes.state_probs(), "prob", shares)
