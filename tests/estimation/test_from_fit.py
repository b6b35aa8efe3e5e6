import pickle
import warnings

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hesimstats as hs

_rng = np.random.default_rng(3)
DATA = pd.DataFrame(
    {
        "age": _rng.normal(60, 10, 300),
        "arm": pd.Categorical(_rng.choice(["Old", "New", "Mix"], 300), ["Old", "New", "Mix"]),
        "female": _rng.random(300) < 0.5,
        "grade": _rng.integers(1, 4, 300),
    }
)
_times = _rng.weibull(1.4, 300) * np.exp(2.5 - 0.02 * DATA["age"] + 0.4 * (DATA["arm"] == "New"))
DATA = DATA.assign(time=np.minimum(_times, 8), status=1 * (_times < 8), cost=100 * _times)
NEW, TIMES = DATA.iloc[:3], [0.5, 2, 7]


def survival(fit, rows=NEW):
    twin = pickle.loads(pickle.dumps(fit))
    return twin.predict(rows, times=TIMES)["estimate"].to_numpy().reshape(-1, len(TIMES)).T


def same_as_ours(fit, formula, dist):
    ours = hs.survreg(f"Surv(time, status) ~ {formula}", DATA, dist).fit()
    assert sorted(fit.params.index) == sorted(ours.params.index)
    assert ((fit.params - ours.params) / ours.bse).abs().max() < 0.05
    assert_allclose(fit.bse[ours.params.index], ours.bse, rtol=0.02)
    assert fit.llf == pytest.approx(ours.llf, abs=0.01)


@pytest.mark.parametrize(
    ("fitter", "dist"),
    [
        (lifelines.ExponentialFitter(), "exponential"),
        (lifelines.WeibullFitter(), "weibull"),
        (lifelines.LogNormalFitter(), "lognormal"),
        (lifelines.LogLogisticFitter(), "loglogistic"),
        (lifelines.GeneralizedGammaFitter(), "gengamma"),
        (lifelines.PiecewiseExponentialFitter([1, 3]), hs.Piecewise([1, 3])),
        (lifelines.SplineFitter([0.1, 3, 8]), hs.Spline(knots=np.log([0.1, 3, 8]))),
    ],
)
def test_univariate_fitters_come_to_the_log_scale(fitter, dist):
    fit = hs.from_fit(fitter.fit(DATA["time"], DATA["status"]))
    assert_allclose(survival(fit, None)[:, 0], fitter.survival_function_at_times(TIMES), rtol=1e-7)
    same_as_ours(fit, "1", dist)


@pytest.mark.parametrize(
    ("fitter", "dist"),
    [
        (lifelines.WeibullAFTFitter(), "weibull"),
        (lifelines.LogNormalAFTFitter(), "lognormal"),
        (lifelines.LogLogisticAFTFitter(), "loglogistic"),
    ],
)
def test_accelerated_failure_time_fitters(fitter, dist):
    fit = hs.from_fit(fitter.fit(DATA, "time", "status", formula="age + arm"))
    assert_allclose(survival(fit), fitter.predict_survival_function(NEW, times=TIMES))
    same_as_ours(fit, "age + arm", dist)
    with pytest.raises(hs.InputError, match="'Other'"):
        survival(fit, NEW.assign(arm="Other"))


@pytest.mark.parametrize("order", [("mu_", "sigma_", "lambda_"), ("lambda_", "mu_", "sigma_")])
def test_generalised_gamma_errors_are_right_in_any_order(order):
    regressors = {name: "age + arm" if name == "mu_" else "1" for name in order}
    fitter = lifelines.GeneralizedGammaRegressionFitter()
    with warnings.catch_warnings(action="ignore"):
        fitter.fit(DATA, "time", "status", regressors=regressors, fit_options={"ftol": 1e-12})
    same_as_ours(hs.from_fit(fitter), "age + arm", "gengamma")


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "log(age) * female + C(grade) + {age**2 / 100} + I(age > 65)"},
        {"formula": "age + female:arm", "ancillary": "arm"},
    ],
)
@pytest.mark.parametrize("data", [None, DATA])
def test_lifelines_formulas_are_rebuilt(options, data):
    fitter = lifelines.WeibullAFTFitter().fit(DATA, "time", "status", **options)
    expected = fitter.predict_survival_function(NEW, times=TIMES)
    assert_allclose(survival(hs.from_fit(fitter, data=data)), expected)


@pytest.mark.parametrize(
    "fitter",
    [lifelines.WeibullAFTFitter(), lifelines.PiecewiseExponentialRegressionFitter([2.0])],
)
@pytest.mark.filterwarnings("ignore:Approximating using")
def test_plain_columns_and_time_units(fitter):
    fitter.fit(DATA[["time", "status", "age", "female"]], "time", "status")
    expected = fitter.predict_survival_function(NEW, times=TIMES)
    fit = hs.from_fit(fitter, time_unit="months")
    assert_allclose(survival(fit), expected)
    assert_allclose(hs.evaluate(fit.survival(2 / 12), NEW)["value"], expected.loc[2])
    assert fit.plot().lines
    assert "months" in str(fit.summary())


def test_a_term_that_learns_from_data_needs_them():
    fitter = lifelines.WeibullAFTFitter().fit(DATA, "time", "status", formula="center(age)")
    with pytest.raises(hs.InputError, match="data="):
        hs.from_fit(fitter)
    with pytest.raises(hs.InputError, match="cannot be rebuilt"):
        hs.from_fit(fitter, data=DATA[:50])
    expected = fitter.predict_survival_function(NEW, times=TIMES)
    assert_allclose(survival(hs.from_fit(fitter, data=DATA)), expected)


@pytest.mark.parametrize(
    "model",
    [
        smf.ols("cost ~ center(age) + arm * female", DATA),
        smf.ols("cost ~ age", DATA.assign(age=DATA["age"].where(DATA.index != 9))),
        smf.wls("cost ~ C(grade)", DATA, weights=DATA["age"]),
        smf.glm("cost ~ age + arm", DATA, family=sm.families.Gamma(sm.families.links.Log())),
        smf.glm("status ~ bs(age, df=3)", DATA, family=sm.families.Binomial()),
        smf.glm("status ~ age", DATA, family=sm.families.Binomial(sm.families.links.CLogLog())),
        smf.glm("cost ~ age", DATA, family=sm.families.Gaussian(sm.families.links.InversePower())),
    ],
)
def test_statsmodels_means(model):
    result = model.fit(cov_type="HC1")
    fit = pickle.loads(pickle.dumps(hs.from_fit(result)))
    assert_allclose(hs.evaluate(fit, NEW)["value"], result.predict(NEW))
    assert_allclose(fit.bse["mean:" + result.bse.index], result.bse)


def test_a_fit_without_a_formula_reads_its_columns():
    result = sm.OLS(DATA["cost"], sm.add_constant(DATA[["age"]], prepend=False)).fit()
    fit = hs.from_fit(result)
    assert_allclose(fit.predict(NEW)["estimate"], result.fittedvalues[:3])
    assert [t.get_text() for t in fit.plot().get_yticklabels()] == ["mean:age", "mean:Intercept"]
    with pytest.raises(hs.InputError, match="no patient data"):
        fit.bootstrap(10)


def test_mnlogit_errors_match_by_name():
    result = smf.mnlogit("grade ~ age + arm", DATA).fit(disp=0)
    fit = hs.from_fit(result, origin="B", states={1: "A", 2: "B", 3: "C"})
    for k, end in enumerate("BC"):
        assert_allclose(fit.params[f"B->{end}:" + result.params.index], result.params[k])
        assert_allclose(fit.bse[f"B->{end}:" + result.bse.index], result.bse[k])
    exits = fit.probabilities()["B"]
    assert list(exits) == ["A", "C"]
    assert_allclose(hs.evaluate(exits["A"], NEW)["value"], result.predict(NEW)[0])
    unnamed = hs.from_fit(result)
    assert_allclose(unnamed.predict(NEW)["estimate"], result.predict(NEW).to_numpy().ravel())
    with pytest.raises(hs.InputError, match="origin="):
        unnamed.probabilities()
    with pytest.raises(hs.InputError, match="states="):
        hs.from_fit(result, origin="B")


def test_a_runaway_mnlogit_is_reported():
    data = DATA[(DATA["grade"] != 3) | (DATA["arm"] != "New")]
    with warnings.catch_warnings(action="ignore"):
        result = smf.mnlogit("grade ~ arm", data).fit(disp=0, method="bfgs", maxiter=500)
    with pytest.warns(hs.ConvergenceWarning, match=r"3:arm\[T.New\]"):
        assert not hs.from_fit(result).converged


@pytest.mark.parametrize(
    ("make", "options", "fact"),
    [
        (lambda: lifelines.KaplanMeierFitter().fit(DATA["time"]), {}, "kaplan_meier"),
        (lifelines.WeibullFitter, {}, "not been fitted"),
        (
            lambda: lifelines.WeibullAFTFitter().fit(DATA[["time"]][:20], "time", robust=True),
            {},
            "robust",
        ),
        (lambda: smf.ols("cost ~ age", DATA), {}, r"\.fit\(\)"),
        (lambda: smf.ols("cost ~ age", DATA).fit(), {"clock": "reset"}, "'clock'"),
        (lambda: smf.ols("cost ~ age + I(2 * age)", DATA).fit(), {}, "collinear"),
        (lambda: smf.glm("cost ~ age", DATA, offset=DATA["age"]).fit(), {}, "offset"),
        (lambda: smf.mnlogit("grade ~ age", DATA).fit(disp=0), {"states": ["A"]}, "1, 2, 3"),
    ],
)
def test_refusals(make, options, fact):
    result = make()
    with pytest.raises(hs.InputError, match=fact):
        hs.from_fit(result, **options)


def test_the_lines_of_a_plot_are_named_by_their_covariates():
    data = pd.DataFrame({"time": [1, 2, 3, 4, 2, 5, 6, 9], "arm": ["Old"] * 4 + ["New"] * 4})
    ax = hs.from_fit(lifelines.WeibullAFTFitter().fit(data, "time", formula="arm")).plot(data[3:5])
    assert {"Old", "New"} <= {text.get_text() for text in ax.get_legend().get_texts()}
