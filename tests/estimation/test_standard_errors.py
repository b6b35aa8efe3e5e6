"""Standard errors under weights and repeated rows, and the tests that rest on them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import hesimstats as hs

RNG, N = np.random.default_rng(7), 120
DATA = pd.DataFrame(
    {
        "id": range(N),
        "arm": np.resize(["a", "b", "c"], N),
        "age": RNG.uniform(40, 80, N),
        "t": RNG.weibull(1.3, N),
        "d": 1 * (RNG.random(N) < 0.8),
        "u": RNG.beta(6, 3, N),
        "w": RNG.lognormal(0, 0.6, N),
        "from": "Well",
        "to": RNG.choice(["Well", "Sick", "Dead"], N),
    }
).eval("os = t + u")
SURV = "Surv(t, d) ~ arm"
STAYS = ["Sick", "Dead"]


def competing(data, **options):
    rows = pd.concat([data.assign(d=1 * (data["to"] == end), to=end) for end in STAYS])
    return hs.multistate({"Well": dict.fromkeys(STAYS, SURV)}, rows, **options)


FITTERS = {
    "weibull": lambda data, **o: hs.survreg(SURV, data, **o),
    "spline": lambda data, **o: hs.survreg(SURV, data, hs.Spline(k=1), **o),
    "partsurv": lambda data, **o: hs.partsurv({"pfs": SURV, "os": "Surv(os, d) ~ arm"}, data, **o),
    "multistate": competing,
    "mlogit": lambda data, **o: hs.mlogit("to ~ arm", data, **o),
    "two_part": lambda data, **o: hs.regress("I(t * d) ~ arm", data, "two_part", **o),
    **{
        family: lambda data, family=family, **o: hs.regress("u ~ arm", data, family, **o)
        for family in ("gaussian", "gamma", "lognormal", "beta")
    },
}
every_fitter = pytest.mark.parametrize("fitter", FITTERS.values(), ids=FITTERS)


@pytest.mark.parametrize(
    ("scale", "weight_type"), [(1, None), (0.01, None), (8, "sampling"), (1e-200, None)]
)
def test_matching_weights_have_the_robust_error_on_any_scale(scale, weight_type):
    # Each time is 0.01 or 1.99 times the mean, so the squared scores are 0.99² × Σw² / (Σw)².
    data = pd.DataFrame({"t": [0.01, 1.99] * 50, "d": 1, "w": [4.5] * 20 + [0.125] * 80})
    model = hs.survreg(
        "Surv(t, d) ~ 1", data, "exponential", weights=scale * data.w, weight_type=weight_type
    )
    fit, effective = model.fit(), 100**2 / 406.25
    assert fit.bse.item() == pytest.approx(0.99 / np.sqrt(effective))
    assert (fit.llf, fit.bic) == pytest.approx((-effective, 2 * effective + np.log(effective)))
    assert "effective sample size of 24.6" in " ".join(str(fit.summary()).split())


@every_fitter
def test_nothing_depends_on_the_scale_of_sampling_weights(fitter):
    whole = DATA.assign(w=np.ceil(10 * DATA.w))
    fit = fitter(whole.assign(w=whole.w / 77), weights="w").fit()
    other = fitter(whole, weights="w", weight_type="sampling").fit()
    assert fit.cov_type == "robust"
    assert str(fit.summary()) == str(other.summary())
    assert_allclose(*(x.bootstrap(3, seed=1, subject="id").bse for x in (fit, other)), rtol=1e-3)


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.floats(-9, 9))
def test_a_comparison_and_a_kaplan_meier_ignore_the_scale(power):
    both = [{"weights": DATA.w}, {"weights": DATA.w * 10**power, "weight_type": "sampling"}]
    dists = ["exponential", "weibull"]
    for make in (hs.kaplan_meier, lambda *a, **o: hs.compare_survival(*a, dists, **o)):
        pd.testing.assert_frame_equal(*(make(SURV, DATA, **o).frame for o in both))


def test_default_knots_follow_the_weights():
    def knots(**options):
        return hs.survreg(SURV, DATA, hs.Spline(k=2), **options).family.knots

    counts = np.where(DATA.t > 1, 9, 1)
    assert_allclose(knots(weights=np.full(N, 0.3)), knots(), atol=1e-12)
    assert_allclose(knots(weights=counts / 7), knots(weights=counts), atol=0.03)
    assert knots(weights=counts / 7)[1] > knots()[1] + 0.5


@every_fitter
def test_fractions_are_frequencies_only_if_asked_for(fitter):
    plain, halved = fitter(DATA).fit(), fitter(DATA.assign(w=0.5), weights="w").fit("nonrobust")
    assert halved.llf == pytest.approx(plain.llf / 2)
    assert halved.model.loglike(halved.params) == pytest.approx(halved.llf)
    assert_allclose(halved.bse, np.sqrt(2) * plain.bse, rtol=1e-3)


@pytest.mark.parametrize("name", ["weibull", "partsurv", "gamma"])
def test_a_surveys_whole_weights_are_doubted_once(name):
    survey = DATA.assign(w=np.ceil(900 * DATA.w))
    with pytest.warns(hs.DataWarning, match="weight_type='sampling'") as told:
        FITTERS[name](survey, weights="w")
    assert len(told) == 1
    FITTERS[name](survey, weights="w", weight_type="frequency")


def test_the_counts_of_a_life_table_are_not_doubted():
    table = {"t": np.arange(1, 61) / 2, "d": 1, "n": np.arange(500, 560)}
    assert hs.survreg("Surv(t, d) ~ 1", table, weights="n").fit().nobs == sum(table["n"])


@pytest.mark.parametrize(
    ("options", "fact"),
    [
        ({"weights": "w", "weight_type": "frequency"}, "whole numbers"),
        ({"weights": "w", "weight_type": "survey"}, "'sampling'"),
        ({"weight_type": "sampling"}, "without weights"),
    ],
)
def test_a_wrong_weight_type_is_refused(options, fact):
    with pytest.raises(hs.InputError, match=fact):
        hs.regress("u ~ 1", DATA, **options)


@every_fitter
def test_copies_of_a_subjects_rows_add_no_information(fitter):
    with hs.meant(*hs.errors.TOPICS):  # A patient who dies twice is told of.
        model = fitter(pd.concat([DATA, DATA], ignore_index=True), subject="id")
    fit = model.fit()
    assert fit.cov_type == "cluster"
    if not getattr(getattr(model, "family", None), "knots", ()):
        assert_allclose(fit.bse, fitter(DATA).fit("robust").bse, rtol=1e-3)
    assert "120 independent units" in str(fit.summary())
    assert "as independent" in str(model.fit("nonrobust").summary())


def split():
    early, late = DATA.assign(s=0.0, t=DATA.t / 2, d=0), DATA.assign(s=DATA.t / 2)
    return pd.concat([late, early], ignore_index=True)


def test_the_spells_of_one_life_keep_the_likelihoods_errors():
    fit = hs.survreg("Surv(s, t, d) ~ arm", split(), subject="id").fit()
    assert fit.cov_type == competing(DATA, subject="id").fit().cov_type == "nonrobust"
    assert_allclose(fit.bse, hs.survreg(SURV, DATA).fit().bse, rtol=1e-5)


def test_kaplan_meier_limits_are_by_patient():
    def limits(formula, data, **options):
        return hs.kaplan_meier(formula, data, **options).predict(times=[0.5, 1], level=0.95)

    weighted = limits(SURV, DATA, weights="w")
    spells = limits("Surv(s, t, d) ~ arm", split(), weights="w", subject="id")
    pd.testing.assert_frame_equal(spells, weighted)
    with hs.meant(*hs.errors.TOPICS):
        twice = limits(SURV, pd.concat([DATA, DATA]), subject="id")
    pd.testing.assert_frame_equal(twice, limits(SURV, DATA))


def test_too_few_subjects_for_a_sandwich_are_told_of():
    with pytest.warns(hs.DataWarning, match="only 3 patients"):
        hs.regress("u ~ age", DATA, subject="arm").fit()


def test_utilities_at_visits_have_the_reference_clustered_error(shared):
    visits = pd.read_csv(shared / "reference" / "evidence" / "utility_visits.csv").dropna()
    fit = hs.regress("utility ~ state", visits, subject="patient_id").fit()
    theirs = smf.ols("utility ~ state", visits).fit(
        cov_type="cluster", cov_kwds={"groups": visits.patient_id, "use_correction": False}
    )
    assert_allclose(fit.bse[:-1], theirs.bse, rtol=1e-6)


def test_a_calibration_plot_has_the_errors_of_patients():
    def bars(data, **options):
        axes = hs.regress("u ~ arm", data, **options).fit().plot()
        return np.array(axes.collections[0].get_segments())

    twice = pd.concat([DATA, DATA]).eval("w = w * 1e-3")
    assert_allclose(bars(twice, weights="w", subject="id"), bars(DATA, weights="w"))
    reach = 1.959964 * DATA.groupby("arm").u.sem()
    assert_allclose(np.sort(np.ptp(bars(DATA)[..., 1], axis=1)) / 2, np.sort(reach), rtol=1e-6)


def test_a_linear_regression_uses_t_as_ols_does():
    few = DATA.head(12)
    fit, theirs = hs.regress("u ~ arm + age", few).fit(), smf.ols("u ~ arm + age", few).fit()
    for ours in (fit, hs.from_fit(theirs)):
        assert_allclose(ours.conf_int()[:4], theirs.conf_int(), rtol=1e-6)
        assert_allclose(ours.pvalues[:4], theirs.pvalues, rtol=1e-5)
        limits = ours.predict(few, level=0.95)[["lower", "upper"]]
        assert_allclose(limits, theirs.get_prediction(few).conf_int(), rtol=1e-6)
        tests = theirs.wald_test_terms(scalar=True).table.astype(float)
        assert_allclose(ours.wald_test_terms().table[:3], tests, 1e-5)
        pairs, known = (each.t_test_pairwise("arm").result_frame for each in (ours, theirs))
        pd.testing.assert_frame_equal(pairs, known, rtol=1e-5)
    assert fit.df_resid == 8


def panel(data):
    visits = pd.concat([data.assign(time=0, to="Well"), data.assign(time=data.u)])
    return hs.panel_markov("to ~ arm", visits, {"Well": STAYS}, "id", constraints={"arm": "all"})


@pytest.mark.parametrize("fitter", [*FITTERS.values(), panel], ids=[*FITTERS, "panel"])
def test_every_fit_tests_whole_terms_and_has_derivatives(fitter):
    fit = fitter(DATA).fit()
    table = fit.wald_test_terms(skip_single=True).table
    term = table.index[0]
    assert term.endswith(":arm")
    assert (table["df_constraint"] == 2).all()
    b, c = names = [f"{term}[T.{level}]" for level in "bc"]
    estimate, covariance = fit.params[names], fit.cov_params().loc[names, names]
    wald = estimate @ np.linalg.solve(covariance, estimate)
    p = stats.f.sf(wald / 2, 2, N - 3) if fit.use_t else stats.chi2.sf(wald, 2)
    assert table["pvalue"].iloc[0] == pytest.approx(p)
    pairs = fit.t_test_pairwise(term).result_frame
    assert pairs.loc["c-b", "coef"] == pytest.approx(fit.params[c] - fit.params[b])

    model, at, steps = fit.model, fit.params + 0.02, 1e-4 * np.eye(len(fit.params))
    for function, derivative in [(model.loglike, model.score), (model.score, model.hessian)]:
        slopes = [(function(at + step) - function(at - step)) / 2e-4 for step in steps]
        assert_allclose(derivative(at), slopes, rtol=2e-3, atol=2e-2)


def test_terms_are_found_whatever_their_levels_are_called():
    data = DATA.assign(band=pd.cut(DATA.age, [0, 50, 60, 99]))
    fit = hs.survreg("Surv(t, d) ~ band * d2 + bs(u, df=3)", data.eval("d2 = w")).fit()
    sizes = fit.wald_test_terms(True, combine_terms=["band"]).table["df_constraint"]
    assert dict(sizes) == {"scale:band": 2, "scale:band:d2": 2, "scale:bs(u, df=3)": 3, "band": 4}
    with pytest.raises(hs.InputError, match="several equations"):
        FITTERS["mlogit"](DATA).fit().t_test_pairwise("arm")


def test_repeated_patients_with_no_subject_warn_if_their_rows_are_alike():
    rng, patient = np.random.default_rng(1), np.repeat(np.arange(100), 4)
    visits = pd.DataFrame({"patient_id": patient, "u": rng.normal(0.7, 0.05, 400)})
    plain = hs.regress("u ~ 1", visits, family="gaussian").fit()
    assert plain.bse.iloc[0] == pytest.approx(visits["u"].sem())
    visits["u"] += rng.normal(0, 0.1, 100)[patient]
    with pytest.warns(hs.DataWarning, match=r"100 patients.*1\.[89] times.*subject='patient_id'"):
        hs.regress("u ~ 1", visits, family="gaussian").fit()


def test_rows_with_no_identifier_are_not_taken_for_one_patient():
    rng = np.random.default_rng(1)
    visits = pd.DataFrame({"patient_id": np.arange(400) // 4, "u": rng.normal(0.7, 0.05, 400)})
    # As one patient's, these hundred low values would widen the error six times.
    visits.loc[:99, ["patient_id", "u"]] = np.column_stack(
        [[np.nan] * 100, visits["u"][:100] - 0.1]
    )
    assert hs.regress("u ~ 1", visits).fit().bse.iloc[0] == pytest.approx(visits["u"].sem())
    visits["u"] += rng.normal(0, 0.2, 100).repeat(4)
    with pytest.warns(hs.DataWarning, match="400 rows.*300 of them belong to 75 patients"):
        hs.regress("u ~ 1", visits).fit()
