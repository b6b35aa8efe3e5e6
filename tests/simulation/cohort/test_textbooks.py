"""The textbook models in examples/, against their published figures."""

import json

import numpy as np
import pandas as pd
import pytest

import hesimstats as hs
from examples import hip, hiv, sick_sicker

SICK_SICKER = ["sick_sicker_time_independent", "sick_sicker_age_dependent", "sick_sicker_tunnels"]


@pytest.fixture(scope="module")
def expected(shared):
    return json.loads((shared / "reference/textbook/expected.json").read_text())


@pytest.fixture(scope="module")
def sick_sicker_models(shared):
    rates = pd.read_csv(shared / "reference/textbook/life_table_us.csv").set_index("age")["total"]
    later = [sick_sicker.by_age(rates, curve) for curve in (sick_sicker.steady, sick_sicker.rising)]
    return dict(zip(SICK_SICKER, [sick_sicker.constant, *later], strict=True))


def icer(totals):
    return np.diff(totals["cost"])[0] / np.diff(totals["qalys"])[0]


def assert_totals(totals, reference, names):
    for column, key in (("cost", "cost"), ("qalys", "effect")):
        np.testing.assert_allclose(totals[column], [reference[n][key] for n in names], rtol=1e-9)


def assert_means(totals, reference, names):
    for (_, draws), name in zip(totals.groupby("strategy", observed=True), names, strict=True):
        for column, key in (("cost", "cost"), ("qalys", "effect")):
            known = reference[name][key]
            error = np.hypot(draws[column].sem(), known["mcse"])
            assert abs(draws[column].mean() - known["mean"]) < 4 * error
            assert draws[column].std() == pytest.approx(known["sd"], rel=0.08)


def test_hiv_gives_the_published_figures():
    totals = hiv.model.simulate().totals()
    assert totals["cost"].round(7).tolist() == [44663.4535637, 50601.6513312]
    assert totals["life_years"].round(7).tolist() == [7.9912066, 8.9373889]
    assert round(icer(totals), 4) == 6275.9556


@pytest.mark.parametrize("correction", ["start", "end", "trapezoid"])
def test_hiv_pays_two_years_of_lamivudine_under_every_correction(correction):
    model = hiv.model.replace(correction=correction, discount=0).set({"risk": 0})
    drug = model.simulate().by_time().query("strategy == 'Combination'")
    extra = drug["Drug"] - 2278 * drug["life_years"]
    np.testing.assert_allclose(extra, [2086.5] * 2 + [0] * 18, atol=1e-9)


def test_hiv_probabilistic_results(expected):
    totals = hiv.model.simulate(draws=5000, seed=1).totals()
    assert_means(totals, expected["hiv"]["psa"]["recomputed_annual"], ["mono", "combination"])


def test_hip_gives_the_published_figures():
    totals = hip.model.simulate().totals()
    assert totals["cost"].round(6).tolist() == [512.434658, 610.311818]
    assert [round(totals["qalys"][0], 7), round(totals["qalys"][1], 8)] == [14.6531896, 14.69770986]
    assert round(icer(totals), 6) == 2198.486665
    assert round(icer(hip.subgroups.simulate().totals()), 6) == 4050.659683


@pytest.mark.parametrize("compounding", ["annual", "continuous"])
def test_hip_subgroups(expected, compounding):
    model = hip.subgroups.replace(discount=hs.Discount(0.06, 0.015, compounding))
    totals = model.simulate().totals(by_group=True)
    for known in expected["hip_cohort"]["subgroups"][compounding]:
        group = f"{'Men' if known['sex'] == 'male' else 'Women'} of {known['age']}"
        assert_totals(totals[totals["group"] == group], known, ["standard", "new"])


def test_hip_probabilistic_results(expected):
    totals = hip.model.simulate(draws=5000, seed=1).totals()
    assert_means(totals, expected["hip_cohort"]["psa"]["recomputed_annual"], ["standard", "new"])


def test_sick_sicker_gives_the_published_figures():
    totals = sick_sicker.constant.simulate().totals()
    assert totals["cost"].round().tolist() == [151580, 284805, 259100, 378875]
    assert totals["qalys"].round(3).tolist() == [20.711, 21.499, 22.184, 23.137]
    assert [round(icer(totals.iloc[rows])) for rows in ([0, 2], [2, 3])] == [72988, 125764]


@pytest.mark.parametrize("key", SICK_SICKER)
@pytest.mark.parametrize("rule", ["tutorial", "simpson_38_tail", "trapezoid", "start", "end"])
def test_sick_sicker_base_cases(expected, sick_sicker_models, key, rule):
    model = sick_sicker_models[key]
    if rule != "tutorial":
        model = model.replace(correction=rule.removesuffix("_38_tail"))
    outcomes = model.simulate()
    assert_totals(outcomes.totals(), expected[key]["base_case"][rule], model.strategies)
    trace = outcomes.state_probs().query("strategy == 'B'")
    for time, shares in expected[key]["trace"]["B"].items():
        np.testing.assert_allclose(trace["prob"][trace["time"] == int(time)], shares, atol=1e-9)


@pytest.mark.parametrize("key", SICK_SICKER)
def test_sick_sicker_probabilistic_results(expected, sick_sicker_models, key):
    model = sick_sicker_models[key]
    totals = model.simulate(draws=3000, seed=1).totals()
    known = expected[key]["psa"]["recomputed"]
    assert_means(totals, known, model.strategies)
    benefit = (100_000 * totals["qalys"] - totals["cost"]).to_numpy().reshape(-1, 4)
    loss = benefit.max(axis=1) - benefit[:, benefit.mean(axis=0).argmax()]
    evpi = known["evpi"]["100000"]
    assert abs(loss.mean() - evpi["mean"]) < 4 * np.hypot(loss.std() / 3000**0.5, evpi["mcse"])
