import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hesimstats as hs

NEW = hs.column("strategy") == "New"


def test_any_model_gives_its_parameters_and_blocks(any_model):
    psa = any_model.simulate(100, seed=1)
    even = hs.cea(psa).icer()["icer"][0]
    sets = {"block": "logs", "members": ["logs[ill]", "logs[die]"], "ratio": "hr"}
    value = hs.evppi(psa, sets, even).frame.set_index("of")["evppi"]
    assert 0 < value["block"] == value["members"] < value["ratio"]


def test_objects_and_expressions_stand_for_their_draws():
    a, b = hs.Normal(0, 1), hs.MultiNormal({"x": 0, "y": 0}, np.eye(2))
    psa = hs.DecisionModel(["Old", "New"], NEW * (a + b["x"] + b["y"])).simulate(8000, 1)
    value = hs.evppi(psa, {"a": a, "b": b, "sum": a + b["x"], "difference": a - b["x"]}, 1).frame
    assert list(value["evppi"]) == pytest.approx(np.sqrt([1, 2, 2, 0]) * 0.3989, abs=0.03)
    with pytest.raises(hs.InputError, match="in the model"):
        hs.evppi(psa, hs.Normal(0, 1), 1)


@pytest.mark.parametrize("as_curve", [False, True])
def test_a_survival_study_matches_the_conjugate_answer(as_curve):
    # With everyone followed to the event, the posterior rate is 30 / (20 + total time).
    rate = hs.Gamma(shape=20, rate=20)
    psa = hs.DecisionModel(["Old", "New"], NEW * (1 - rate)).simulate(8000, 1)
    study = hs.survival_study(hs.curve("exponential", rate=rate) if as_curve else rate, 20)
    found = hs.evsi(psa, study, 10, 1, seed=1).frame.iloc[0]
    exact = stats.beta(20, 10).expect(lambda share: max(0, 1 - 1.5 * share))
    assert found["evsi"] == pytest.approx(exact, abs=3 * found["se"])


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(1)
    arms = np.repeat(["Old", "New"], 40)
    return pd.DataFrame({"strategy": arms, "time": rng.weibull(1.3, 80), "status": 1})


def test_a_whole_fit_is_valued_and_studied(trial):
    fit = hs.survreg("Surv(time, status) ~ strategy", trial, dist="weibull").fit()
    psa = hs.DecisionModel(["Old", "New"], fit.survival(1)).simulate(2000, 1)
    whole = hs.evppi(psa, fit, 1).frame.iloc[0]
    assert whole["evppi"] == pytest.approx(whole["evpi"], rel=0.01)
    study = hs.survival_study(fit, follow_up=3, data={"strategy": ["Old", "New"]})
    small, large = hs.evsi(psa, study, [20, 20_000], 1, seed=1).frame["evsi"]
    assert 0 < small < 0.7 * large
    assert large == pytest.approx(whole["evpi"], rel=0.03)


def test_a_kaplan_meier_curve_is_not_valued_at_zero_in_silence(trial):
    curve = hs.kaplan_meier("Surv(time, status) ~ 1", trial)
    gain = curve.survival(1) - hs.Normal(0.4, 0.001)
    psa = hs.DecisionModel(["Old", "New"], NEW * gain).simulate(100, 1)
    with pytest.warns(hs.ModelWarning, match="leaves out"):
        hs.evppi(psa, wtp=1)
    with pytest.raises(hs.InputError, match="survival at a few times"):
        hs.evppi(psa, curve, 1)
    found = hs.evppi(psa, curve.survival(1), 1).frame.iloc[0]
    assert found["evppi"] == pytest.approx(found["evpi"], rel=0.02)


def test_beneficiaries_by_year_and_after_a_delay():
    assert hs.beneficiaries([100, 110, 121], discount=0.1) == pytest.approx(300)
    assert hs.beneficiaries(
        [100, 110, 121], discount=hs.Discount(0, 0.1), delay=1
    ) == pytest.approx(200)
