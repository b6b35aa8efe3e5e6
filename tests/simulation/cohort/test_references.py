"""The oncology models against hesim's results, and all types of model against a closed form."""

import json

import numpy as np
import pandas as pd
import pytest

import hesimstats as hs

ARMS = ["SOC", "New 1", "New 2"]
STATES = ["Stable", "Progression", "Death"]
COMMON = {
    "strategies": {"strategy_name": ARMS, "price": [2000, 12_000, 15_000]},
    "patients": {"female": [1, 1, 0, 0], "age": [55, 65, 55, 65], "sex": list("FFMM")},
    "groups": "sex",
    "utility": {"Stable": hs.Beta(mean=0.8, se=0.02), "Progression": hs.Beta(mean=0.6, se=0.05)},
    "costs": {
        "Drug": {"Stable": hs.column("price"), "Progression": 1500},
        "Medical": {
            "Stable": hs.Gamma(mean=2000, se=2000),
            "Progression": hs.Gamma(mean=9500, se=9500),
        },
    },
    "discount": hs.Discount(0.03, compounding="continuous"),
    "horizon": 30,
}
pytestmark = pytest.mark.filterwarnings("ignore:The curves")


def read(shared, name):
    data = pd.read_csv(shared / f"data/{name}.csv")
    return data.assign(strategy_name=pd.Categorical(data["strategy_name"], ARMS))


def fit_endpoints(data, covariates, name):
    formulas = {end: f"Surv({end}_time, {end}_status) ~ {covariates}" for end in ("pfs", "os")}
    return hs.partsurv(formulas, data, dist="weibull", name=name).fit()


@pytest.fixture(scope="module")
def reference(shared):
    return json.loads((shared / "reference/simulation.json").read_text())


@pytest.fixture(scope="module")
def endpoints(shared):
    return hs.pfs_os(read(shared, "onc3"), subject="patient_id")


@pytest.fixture(scope="module")
def partitioned(endpoints):
    fit = fit_endpoints(endpoints, "female + strategy_name", "all arms")
    return hs.PartitionedSurvivalModel(fit, states=STATES, cycle_length=0.1, **COMMON)


@pytest.fixture(scope="module")
def cohort(shared):
    visits = read(shared, "onc3p").query("strategy_name == 'SOC'")
    moves = {"Stable": ["Progression", "Death"], "Progression": ["Death"]}
    fit = hs.panel_markov("state ~ age + female", visits, moves, subject="patient_id").fit()
    p = fit.probabilities()
    risks = {"Progression": [(0.80, 0.03), (0.71, 0.04)], "Death": [(0.90, 0.02), (0.85, 0.03)]}
    for state, pairs in risks.items():
        new = [hs.LogNormal(meanlog=np.log(median), sdlog=se) for median, se in pairs]
        p["Stable"][state] *= hs.by("strategy", dict(zip(ARMS, [1, *new], strict=True)))
    return hs.CohortModel(p, cycle_length=0.25, **COMMON)


@pytest.mark.parametrize("correction", ["trapezoid", "start", "end"])
@pytest.mark.parametrize("kind", ["partitioned", "cohort"])
def test_base_cases(reference, request, kind, correction):
    totals = request.getfixturevalue(kind).replace(correction=correction).simulate().totals()
    for column, expected in reference[f"{kind}_base"][correction].items():
        np.testing.assert_allclose(totals[column], expected, rtol=1e-4)


def test_cohort_matrices(reference, cohort):
    found = [cohort.transition_matrix("SOC", patient=k) for k in range(4)]
    np.testing.assert_allclose(found, reference["cohort_soc_matrices"], rtol=1e-4)


def assert_near_the_paper(totals, paper, qalys):
    means = totals.groupby("strategy", observed=True)[list(paper)].mean()
    limits = {"qalys": {"atol": qalys}, "Drug": {"rtol": 0.02}, "Medical": {"rtol": 0.12}}
    for column, expected in paper.items():
        np.testing.assert_allclose(means[column], expected, **limits[column])


def test_the_papers_cohort_results(reference, cohort):
    totals = cohort.simulate(4000, seed=1).totals()
    assert_near_the_paper(totals, reference["paper"]["cohort"], qalys=0.10)


def test_the_papers_partitioned_results(reference, endpoints, partitioned):
    effects = fit_endpoints(endpoints, "female + strategy_name", "all arms")
    standard = fit_endpoints(endpoints.query("strategy_name == 'SOC'"), "female", "SOC")
    curves = standard.bootstrap(1000, seed=1).curves()
    for end in curves:
        logs = {arm: effects.coef(f"{end}:scale:strategy_name[T.{arm}]") for arm in ARMS[1:]}
        curves[end] = curves[end].time_ratio(np.exp(hs.by("strategy", logs, default=0)))
    totals = partitioned.replace(curves=curves).simulate(1000, seed=1).totals(by_group=True)
    for sex, paper in reference["paper"]["partitioned"].items():
        assert_near_the_paper(totals[totals["group"] == sex[0]], paper, qalys=0.06)


ONSET, DEATH, LATE, FORCE, YEARS = 0.3, 0.1, 0.5, 0.03, 10
VALUES = {
    "strategies": ["SOC"],
    "utility": {"Stable": 0.8, "Progression": 0.5},
    "costs": hs.once(1, entering="Death"),
    "discount": hs.Discount(FORCE, compounding="continuous"),
    "horizon": YEARS,
}


def exact():
    def area(rate):
        return -np.expm1(-(rate + FORCE) * YEARS) / (rate + FORCE)

    stable = area(ONSET + DEATH)
    progressed = ONSET / (LATE - ONSET - DEATH) * (stable - area(LATE))
    return np.array([0.8 * stable + 0.5 * progressed, DEATH * stable + LATE * progressed])


def constant(rate):
    return hs.curve("exponential", rate=rate)


RATES = {"Stable": {"Progression": ONSET, "Death": DEATH}, "Progression": {"Death": LATE}}
CURVES = {a: {b: constant(rate) for b, rate in row.items()} for a, row in RATES.items()}


class IllnessDeath(hs.Family):
    """Overall survival under the constant rates."""

    name = "illness_death"
    parameters = {"late": "log"}
    location = "late"

    def cumhaz(self, t, late):
        stable = np.exp(-(ONSET + DEATH) * t)
        return -np.log(stable + ONSET / (late - ONSET - DEATH) * (stable - np.exp(-late * t)))


@pytest.mark.parametrize("kind", ["rates", "curves", "partitioned"])
def test_models_with_cycles_approach_the_closed_form(kind):
    if kind == "partitioned":
        curves = [constant(ONSET + DEATH), hs.curve(IllnessDeath(), late=LATE)]
        model = hs.PartitionedSurvivalModel(curves, STATES, **VALUES)
    else:
        model = hs.CohortModel(hs.from_rates(RATES) if kind == "rates" else CURVES, **VALUES)
    runs = [model.replace(cycle_length=10.0**-k).simulate().totals() for k in range(4)]
    errors = np.abs([run[["qalys", "cost"]].iloc[0] / exact() - 1 for run in runs])
    assert (errors[1:] < errors[:-1] / 5).all()
    assert (errors[-1] < 2e-4).all()


def test_the_individual_model_agrees_with_the_closed_form():
    totals = hs.IndividualModel(CURVES, **VALUES).simulate(seed=1).totals()
    np.testing.assert_allclose(totals[["qalys", "cost"]].iloc[0].astype(float), exact(), rtol=0.01)
