import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hesimstats as hs
from tests.estimation.survival_data import ARMS, FOUR, trial

DATA = trial()
PATIENT = {"arm": "b", "age": 60}


@pytest.fixture(scope="module")
def fit():
    return hs.survreg(ARMS, DATA, name="os").fit()


def test_the_usual_statistics(fit):
    assert fit.aic == pytest.approx(10 - 2 * fit.llf)
    assert fit.bic == pytest.approx(5 * np.log(300) - 2 * fit.llf)
    assert fit.pvalues.tolist() == pytest.approx(stats.chi2.sf((fit.params / fit.bse) ** 2, 1))
    assert fit.conf_int(0.5)[1].tolist() == pytest.approx((fit.params + 0.67449 * fit.bse).tolist())
    assert fit.conf_int(level=0.5).equals(fit.conf_int(0.5))
    assert fit.t_test("scale:age = 0").pvalue == pytest.approx(fit.pvalues["scale:age"])
    arms = ["scale:arm[T.b]", "scale:arm[T.c]"]
    wald = fit.params[arms] @ np.linalg.solve(fit.cov_params().loc[arms, arms], fit.params[arms])
    assert fit.wald_test(", ".join(f"{arm} = 0" for arm in arms)).statistic == pytest.approx(wald)


def test_the_summary_states_its_conventions(fit):
    summary = fit.summary(level=0.9)
    for fact in ("std err", "P>|z|", "0.95]", "log(scale)", "AIC", "years", "observed information"):
        assert fact in " ".join(str(summary).split())
    assert summary.frame["coef"].equals(fit.params.rename("coef"))


def test_draws_have_the_fits_moments_and_are_those_of_its_coefficients(fit):
    draws = fit.draw(20_000, seed=1)
    assert ((draws.mean() - fit.params).abs() < 0.03 * fit.bse).all()
    assert (draws.cov() - fit.cov_params()).div(np.outer(fit.bse, fit.bse)).abs().max(
        axis=None
    ) < 0.03
    total = hs.evaluate(fit.coef("scale:Intercept") + fit.coef("scale:age"), draws=5, seed=1)
    assert total.value.tolist() == pytest.approx(
        (draws["scale:Intercept"] + draws["scale:age"])[:5].tolist()
    )
    with pytest.raises(hs.InputError, match="Did you mean 'scale:age'"):
        fit.coef("scale:Age")


def test_every_kind_of_prediction(fit):
    beta = fit.params
    shape = np.exp(beta.iloc[0])
    scale = np.exp(beta["scale:Intercept"] + beta["scale:arm[T.b]"] + 60 * beta["scale:age"])
    law, t = stats.weibull_min(shape, scale=scale), np.array([5.0, 0.5])
    expected = {
        "survival": law.sf(t),
        "hazard": law.pdf(t) / law.sf(t),
        "cumhaz": -law.logsf(t),
        "restricted_mean": law.mean() * special.gammainc(1 / shape, (t / scale) ** shape),
    }
    for kind, values in expected.items():
        frame = fit.predict(PATIENT, t, kind, level=0.9)
        assert list(frame) == ["row", "time", "estimate", "lower", "upper"]
        assert frame.estimate.tolist() == pytest.approx(values)
        assert ((frame.lower < frame.estimate) & (frame.estimate < frame.upper)).all()
    assert fit.predict(PATIENT, kind="mean").estimate.item() == pytest.approx(law.mean())
    quantiles = fit.predict(PATIENT, kind="quantile", p=[0.1, 0.5])
    assert quantiles.estimate.tolist() == pytest.approx(law.ppf([0.1, 0.5]))


def test_limits_are_those_of_the_coefficient():
    fit = hs.survreg("Surv(time, status) ~ 1", FOUR, "exponential").fit()
    frame = fit.predict(kind="mean", level=0.5, draws=20_000)
    expected = np.exp(-fit.conf_int(level=0.5).iloc[0, ::-1]).tolist()
    assert [frame.lower.item(), frame.upper.item()] == pytest.approx(expected, rel=0.02)


def test_prediction_keeps_the_training_coding(fit):
    every = fit.predict(times=2)
    assert len(every) == len(DATA)
    only_c = DATA[DATA.arm == "c"]
    reordered = only_c.assign(arm=pd.Categorical(only_c.arm, ["c", "a"]))
    for rows in (only_c, reordered):
        assert fit.predict(rows, 2).estimate.tolist() == pytest.approx(
            every.estimate[only_c.index].tolist()
        )


@pytest.mark.parametrize(
    ("arguments", "fact"),
    [
        (({"arm": "d", "age": 1}, 1), "'d'"),
        (({"arm": "a", "Age": 1}, 1), "Did you mean 'Age'"),
        (({"arm": ["a", "a"], "age": [1, np.nan]}, 1), "'age' in rows 1"),
        ((PATIENT,), "needs times"),
        ((PATIENT, -1), "at least 0"),
        ((PATIENT, 1, "surv"), "'survival'"),
        ((PATIENT, 5, "quantile"), "probabilities"),
        ((PATIENT, 1, "survival", 95), "0.95"),
    ],
)
def test_bad_predictions_are_refused(fit, arguments, fact):
    with pytest.raises(hs.InputError, match=fact):
        fit.predict(*arguments)


def test_months_are_months_in_predictions_and_years_in_curves(fit):
    monthly = hs.survreg(ARMS, DATA.assign(time=12 * DATA.time), time_unit="months").fit()
    for kind, factor in {"survival": 1, "hazard": 1 / 12, "restricted_mean": 12}.items():
        expected = factor * fit.predict(PATIENT, 2, kind).estimate.item()
        assert monthly.predict(PATIENT, 24, kind).estimate.item() == pytest.approx(expected)
    in_years = hs.evaluate(monthly.survival(2), PATIENT).value.item()
    assert in_years == pytest.approx(fit.predict(PATIENT, 2).estimate.item())


def test_given_replaces_covariates_and_keeps_the_draws(fit):
    older = fit.given(age=hs.column("age") + 10).given(arm="b")
    pd.testing.assert_frame_equal(older.predict({"age": 50}, 2), fit.predict(PATIENT, 2))
    assert (
        hs.evaluate(fit.given(arm="b").survival(2) - fit.survival(2), PATIENT, draws=5)
        .value.abs()
        .max()
        == 0
    )
    with pytest.raises(hs.InputError, match="Did you mean 'age'"):
        fit.given(Age=3)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_a_copy_is_the_same_parameter(clone):
    functions = {"decades": lambda age: age / 10}
    fit = hs.survreg(
        "Surv(time, status) ~ center(decades(age))", DATA, hs.Spline(k=1), functions=functions
    ).fit()
    twin = clone(fit)
    assert twin.predict(PATIENT, 2, level=0.9).equals(fit.predict(PATIENT, 2, level=0.9))
    assert (hs.evaluate(twin.survival(2) - fit.survival(2), PATIENT, draws=5).value == 0).all()
    assert twin.bootstrap(5, seed=1).bse.equals(fit.bootstrap(5, seed=1).bse)


def test_a_curve_keeps_no_training_data():
    small, large = (hs.survreg(ARMS, trial(n)).fit().hazard_ratio(0.5) for n in (100, 3000))
    assert len(pickle.dumps(large)) == len(pickle.dumps(small))
    assert b"estimation" not in pickle.dumps(large)


def test_relative_survival_needs_its_background():
    fit = hs.survreg("Surv(time, status) ~ 1", FOUR, "exponential", background=0.1).fit()
    other_causes = hs.curve("exponential", rate=0.1)
    assert fit.predict(times=1).estimate.item() == pytest.approx(np.exp(-0.2))
    halved = fit.hazard_ratio(0.5).plus(other_causes)
    assert hs.evaluate(halved.survival(1)).value.item() == pytest.approx(np.exp(-0.2))
    assert hs.evaluate(fit.plus(other_causes).survival(1)).value.item() == pytest.approx(
        np.exp(-0.3)
    )
    for curve in (fit, fit.hazard_ratio(0.5), fit.floor(other_causes)):
        with pytest.raises(hs.InputError, match="background"):
            hs.evaluate(curve.survival(1))


def lines_of(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_the_plot_shows_each_arm_over_its_kaplan_meier():
    from lifelines import KaplanMeierFitter

    data = DATA.assign(start=DATA.time * (DATA.index % 2) / 3, w=1 + DATA.index % 4)
    fit = hs.survreg("Surv(start, time, status) ~ arm + age", data, weights="w").fit()
    lines, rows = lines_of(fit.plot(level=None)), data[data.arm == "b"]
    known = KaplanMeierFitter().fit(rows.time, rows.status, entry=rows.start, weights=rows.w)
    times, steps = lines["b, Kaplan–Meier"].T
    assert steps == pytest.approx(known.predict(times).to_numpy())
    time, height = lines["b"][30]
    assert height == pytest.approx(np.average(fit.predict(rows, time).estimate, weights=rows.w))


def test_the_plot_of_given_patients(fit):
    patients = {"arm": "a", "age": [40, 70]}
    ax = fit.plot(patients, [1, 2], "hazard")
    assert lines_of(ax)["age = 70"][:, 1] == pytest.approx(
        fit.predict(patients, [1, 2], "hazard").estimate[2:]
    )
    assert len(ax.collections) == 2


def test_a_model_takes_relative_survival_only_with_its_background():
    fit = hs.survreg("Surv(time, status) ~ 1", FOUR, "exponential", background=0.1).fit()

    def life_years(curve):
        model = hs.IndividualModel({"Alive": {"Dead": curve}}, strategies=["SOC"], discount=0)
        return model.simulate(seed=1).totals().life_years.item()

    assert life_years(fit.plus(hs.curve("exponential", rate=0.1))) == pytest.approx(
        1 / 0.3, rel=0.02
    )
    with pytest.raises(hs.InputError, match="background"):
        life_years(fit)
