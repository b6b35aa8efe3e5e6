"""Fits against answers that use none of our code, and no reference data.

Most are likelihoods that are written out here and maximised by SciPy. Each search starts away from
our estimate, and the standard errors come from its own second differences.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import hesimstats as hs
from hesimstats.curves.families import FAMILIES
from tests.estimation.fit_cases import MOVES, frail_stays, patients, stays
from tests.studies.adjusted_trials import with_switching

exp, log = np.exp, np.log


def simulated(n=400):
    """Return times with heavy tails on both sides, so that every family has a maximum."""
    rng = np.random.default_rng(5)
    x = np.arange(n) % 2
    time, end = exp(0.5 + 0.5 * x + 0.6 * rng.standard_t(6, n)), rng.uniform(2, 12, n)
    data = pd.DataFrame({"x": x, "time": np.minimum(time, end), "status": time < end})
    return data.assign(start=data["time"] * (np.arange(n) % 3) / 10)


DATA = simulated()
X, START, TIME, DIED = (DATA[name].to_numpy() for name in ("x", "start", "time", "status"))


def assert_is_the_maximum(fit, loglike, names=None):
    """Compare a fit with SciPy's maximum of a function of the coefficients, in this order."""
    names = list(fit.params.index) if names is None else names
    assert sorted(names) == sorted(fit.params.index)
    # Our covariance only conditions the search, which begins a standard error off in each axis.
    ours, axes = (
        fit.params[names].to_numpy(),
        np.linalg.cholesky(fit.cov_params().loc[names, names]),
    )

    def loss(z):
        with np.errstate(all="ignore"):
            return -np.nan_to_num(loglike(*(ours + axes @ z)), nan=-1e10, neginf=-1e10)

    found = optimize.minimize(loss, np.ones(ours.size), method="BFGS", jac="3-point")
    assert fit.llf == pytest.approx(-found.fun, abs=1e-6)
    assert_allclose(found.x, 0, atol=1e-3)
    assert_allclose(approx_hess(found.x, loss, 0.01), np.eye(ours.size), atol=5e-3)


class Law(NamedTuple):
    """The log density and log survival of a time, under SciPy's names."""

    logpdf: object
    logsf: object


def from_hazards(hazard, cumhaz):
    return Law(lambda t: log(hazard(t)) - cumhaz(t), lambda t: -cumhaz(t))


def censored(law, time=TIME, died=DIED):
    return np.where(died, law.logpdf(time), law.logsf(time))


def weibull(log_shape, log_scale):
    return stats.weibull_min(exp(log_shape), scale=exp(log_scale))


def gengamma(mu, log_sigma, q):
    power = q / exp(log_sigma)
    return stats.gengamma(q**-2, power, scale=exp(mu) * (q * q) ** (1 / power))


def genf(mu, log_sigma, q, log_p):
    """Prentice (1975): (t / exp(mu)) ** (delta / sigma) has an F distribution."""
    delta = np.sqrt(q * q + 2 * exp(log_p))
    f = stats.f(4 / (delta**2 + q * delta), 4 / (delta**2 - q * delta))
    power = delta / exp(log_sigma)

    def ratio(t):
        return (t / exp(mu)) ** power

    return Law(
        lambda t: f.logpdf(ratio(t)) + log(power * ratio(t) / t), lambda t: f.logsf(ratio(t))
    )


def spline(standard):
    """Royston and Parmar (2002), with two knots inside, at thirds of the log event times."""
    first, *inner, last = np.quantile(log(TIME[DIED]), [0, 1 / 3, 2 / 3, 1])

    def law(intercept, slope, *bends):
        def cubic(t, power):
            def past(knot):
                return np.maximum(log(t) - knot, 0) ** power

            shares = [(last - knot) / (last - first) for knot in inner]
            return sum(
                bend * (past(knot) - share * past(first) - (1 - share) * past(last))
                for bend, knot, share in zip(bends, inner, shares, strict=True)
            )

        def eta(t):
            return intercept + slope * log(t) + cubic(t, 3)

        return Law(
            lambda t: standard.logpdf(eta(t)) + log((slope + 3 * cubic(t, 2)) / t),
            lambda t: standard.logsf(eta(t)),
        )

    return law


def fractional_polynomial(level, of_root, of_time):
    nodes, weights = (values[:, None] for values in special.roots_sh_legendre(30))

    def hazard(t):
        return exp(level + of_root * np.sqrt(t) + of_time * t)

    # In the root of time, the integrand is smooth.
    return from_hazards(hazard, lambda t: (weights * 2 * t * nodes * hazard(t * nodes**2)).sum(0))


def piecewise(log_hr, early, late):
    return from_hazards(
        lambda t: exp(log_hr + np.where(t <= 2, early, late)),
        lambda t: exp(log_hr) * (exp(early) * np.minimum(t, 2) + exp(late) * np.maximum(t - 2, 0)),
    )


GAMMAS = "gamma0 gamma1 gamma2 gamma3"
# Each family's parameters, the location first, and its law as a function of them on their links.
LAWS = {
    "exponential": ("rate", lambda rate: stats.expon(scale=exp(-rate))),
    "weibull": ("scale shape", lambda scale, shape: weibull(shape, scale)),
    "weibull_ph": ("scale shape", lambda scale, shape: weibull(shape, -scale / exp(shape))),
    "weibull_nma": ("a0 a1", lambda a0, a1: weibull(log(a1 + 1), (log(a1 + 1) - a0) / (a1 + 1))),
    "gompertz": (
        "rate shape",
        lambda rate, shape: from_hazards(
            lambda t: exp(rate + shape * t), lambda t: exp(rate) * np.expm1(shape * t) / shape
        ),
    ),
    "loglogistic": ("scale shape", lambda scale, shape: stats.fisk(exp(shape), scale=exp(scale))),
    "lognormal": ("meanlog sdlog", lambda mean, sd: stats.lognorm(exp(sd), scale=exp(mean))),
    "gamma": ("rate shape", lambda rate, shape: stats.gamma(exp(shape), scale=exp(-rate))),
    "gengamma": ("mu sigma Q", gengamma),
    "genf": ("mu sigma Q P", genf),
    hs.Spline(k=2): (GAMMAS, spline(stats.gumbel_l)),
    hs.Spline(k=2, scale="odds"): (GAMMAS, spline(stats.logistic)),
    hs.Spline(k=2, scale="normal"): (GAMMAS, spline(stats.norm)),
    hs.FracPoly([0.5, 1]): ("gamma0 gamma1 gamma2", fractional_polynomial),
}


def test_every_named_family_has_a_law_here():
    assert set(FAMILIES) <= set(LAWS)


@pytest.mark.parametrize("dist", LAWS, ids=str)
def test_a_family_with_a_covariate_and_late_entry(dist):
    parameters, law_of = LAWS[dist]

    def loglike(effect, location, *others):
        law = law_of(location + effect * X, *others)
        return np.sum(censored(law) - np.where(START > 0, law.logsf(START), 0))

    names = [f"{parameters.split()[0]}:x", *(f"{name}:Intercept" for name in parameters.split())]
    fit = hs.survreg("Surv(start, time, status) ~ x", DATA, dist).fit()
    assert_is_the_maximum(fit, loglike, names)


def test_piecewise_rates_with_a_covariate():
    fit = hs.survreg("Surv(time, status) ~ x", DATA, hs.Piecewise([2])).fit()
    assert_is_the_maximum(fit, lambda a, b, effect: censored(piecewise(effect * X, a, b)).sum())


def test_ancillary_covariates_an_offset_and_counts():
    data = DATA.assign(w=1 + DATA.index % 4, z=np.sin(DATA.index) / 5)
    fit = hs.survreg("Surv(time, status) ~ x + offset(z)", data, ancillary="x", weights="w").fit()

    def loglike(a, a_x, b, b_x):
        return data["w"] @ censored(weibull(a + a_x * X, b + b_x * X + data["z"]))

    assert_is_the_maximum(fit, loglike)


def test_intervals():
    lower, upper = np.floor(TIME), np.where(DIED, np.floor(TIME) + 1, np.inf)
    fit = hs.survreg("Interval(lower, upper) ~ x", DATA.assign(lower=lower, upper=upper)).fit()

    def loglike(a, b, b_x):
        law = weibull(a, b + b_x * X)
        return log(law.sf(lower) - law.sf(upper)).sum()

    assert_is_the_maximum(fit, loglike)


def test_relative_survival():
    background = 0.01 + 0.004 * TIME + 0.02 * X
    fit = hs.survreg("Surv(time, status) ~ x", DATA, background=background).fit()

    def loglike(a, b, b_x):
        law = weibull(a, b + b_x * X)
        return np.sum(DIED * log(background + law.pdf(TIME) / law.sf(TIME)) + law.logsf(TIME))

    assert_is_the_maximum(fit, loglike)


@pytest.mark.parametrize("kind", ["mixture", "nonmixture"])
def test_cure(kind):
    data = patients()
    time, died = data["cured"].to_numpy(), data["cured_event"].to_numpy()
    fit = hs.survreg("Surv(cured, cured_event) ~ arm", data, cure=kind).fit()

    def loglike(logit, logit_arm, a, b):
        cured, law = special.expit(logit + logit_arm * (data["arm"] == "B")), weibull(a, b)
        survival, density = cured + (1 - cured) * law.sf(time), (1 - cured) * law.pdf(time)
        if kind == "nonmixture":
            survival = cured ** law.cdf(time)
            density = -log(cured) * law.pdf(time) * survival
        return log(np.where(died, density, survival)).sum()

    assert_is_the_maximum(fit, loglike)


def with_gamma_frailty(log_hazard, cumhaz, died, cluster, log_variance):
    """Return the log-likelihood once each cluster's frailty has been integrated out."""
    deaths, expected = np.bincount(cluster, died), np.bincount(cluster, cumhaz)
    k = exp(-log_variance)
    mixed = special.gammaln(k + deaths) - special.gammaln(k) + k * log(k)
    return np.sum(died * log_hazard) + np.sum(mixed - (k + deaths) * log(k + expected))


def test_a_shared_frailty():
    data = patients()
    fit = hs.survreg("Surv(frail, frail_event) ~ age", data, frailty="centre").fit()

    def loglike(a, b, b_age, log_variance):
        law, time = weibull(a, b + b_age * data["age"]), data["frail"]
        hazards = law.logpdf(time) - law.logsf(time), -law.logsf(time)
        return with_gamma_frailty(*hazards, data["frail_event"], data["centre"], log_variance)

    assert_is_the_maximum(fit, loglike)


def for_each_move(side):
    return {(a, b): f"Surv(time, status) ~ {side}" for a, ends in MOVES.items() for b in ends}


def move_of(rows):
    """Return 0 for falling sick, 1 for dying while well and 2 for dying while sick."""
    return (1 * (rows["to"] == "Dead") + (rows["from"] == "Sick")).to_numpy()


def test_transitions_that_share_a_frailty():
    rows = frail_stays()
    options = {"clock": "reset", "subject": "id", "frailty": "centre"}
    fit = hs.multistate(for_each_move("1"), rows, "exponential", **options).fit()

    def loglike(*coefficients):
        log_rate = np.take(coefficients, move_of(rows))
        hazards = log_rate, exp(log_rate) * rows["time"]
        return with_gamma_frailty(*hazards, rows["status"], rows["centre"], coefficients[-1])

    assert_is_the_maximum(fit, loglike)


def test_transitions_that_are_fitted_apart():
    rows = stays()
    fit = hs.multistate(for_each_move("age"), rows, clock="reset", subject="id").fit()

    def loglike(*coefficients):
        a, b, b_age = np.reshape(coefficients, (3, 3))[move_of(rows)].T
        return censored(weibull(a, b + b_age * rows["age"]), rows["time"], rows["status"]).sum()

    assert_is_the_maximum(fit, loglike)


def test_transitions_that_share_an_effect_are_a_poisson_regression():
    rows = stays().assign(move=move_of(stays()))
    formula = "Surv(time, status) ~ transition + arm"
    fit = hs.multistate(formula, rows, "exponential", clock="reset", subject="id").fit()
    theirs = smf.poisson("status ~ C(move) + arm", rows, exposure=rows["time"]).fit(disp=0)
    assert_allclose([fit.params, fit.bse], [theirs.params, theirs.bse], atol=1e-6)


def test_partitioned_survival():
    data = patients()
    formulas = {end: f"Surv({end}, {end}_event) ~ age" for end in ("pfs", "os")}
    fit = hs.partsurv(formulas, data).fit()

    def loglike(*coefficients):
        return sum(
            censored(weibull(a, b + b_age * data["age"]), data[end], data[f"{end}_event"]).sum()
            for end, (a, b, b_age) in zip(formulas, np.reshape(coefficients, (2, 3)), strict=True)
        )

    assert_is_the_maximum(fit, loglike)


def test_a_comparison_of_families_has_scipys_fits():
    laws = {"weibull": stats.weibull_min, "lognormal": stats.lognorm, "loglogistic": stats.fisk}
    table = hs.compare_survival("Surv(time, status) ~ 1", DATA, list(laws)).frame.set_index("dist")
    times = stats.CensoredData.right_censored(TIME, ~DIED)
    for name, family in laws.items():
        law = family(*family.fit(times, floc=0))
        assert table["aic"][name] == pytest.approx(4 - 2 * censored(law).sum(), abs=1e-4)
        assert table["survival_10"][name] == pytest.approx(law.sf(10), rel=1e-3)
        assert table["mean"][name] == pytest.approx(law.mean(), rel=1e-3)


def test_matching_is_the_method_of_moments_and_then_a_weighted_cox_model():
    from lifelines import CoxPHFitter

    data = patients()
    # Signorovitch and others (2010): weights exp(X b), where X is centred on the target.
    centred = np.column_stack([(data["age"] - 63) / 8, data["admitted"] - 0.6])
    tilt = optimize.root(lambda b: exp(centred @ b) @ centred, np.zeros(2), tol=1e-12).x
    weights = exp(centred @ tilt) / exp(centred @ tilt).mean()
    matched = hs.match(data, {"age": 63, "admitted": 0.6})
    assert_allclose(matched.weights, weights, rtol=1e-7)

    theirs = CoxPHFitter().fit(
        data.assign(w=weights), "os", "os_event", formula="arm", weights_col="w", robust=True
    )
    fit = hs.cox("Surv(os, os_event) ~ arm", matched).fit()
    assert_allclose([fit.params, fit.bse], [theirs.params_, theirs.standard_errors_], rtol=1e-3)


def test_a_standardised_contrast_is_the_mean_of_closed_forms():
    data, population = patients(), pd.DataFrame({"age": [50.0, 58, 71, 75]})
    theirs = smf.poisson("os_event ~ arm + age", data, exposure=data["os"]).fit(disp=0)

    def gain(b):
        rates = exp(b[0] + b[1] * np.array([[0], [1]]) + b[2] * population["age"].to_numpy())
        return np.diff(np.mean(-np.expm1(-5 * rates) / rates, axis=1)).item()

    estimate = theirs.params.to_numpy()
    slope = optimize.approx_fprime(estimate, gain)
    reach = 1.959964 * np.sqrt(slope @ theirs.cov_params() @ slope)
    fit = hs.survreg("Surv(os, os_event) ~ arm + age", data, "exponential").fit()
    table = fit.contrast("arm", "restricted_mean", 5, population).frame.set_index("measure")
    found = table.loc["difference", ["estimate", "lower", "upper"]].astype(float)
    assert_allclose(found, gain(estimate) + np.array([0, -reach, reach]), rtol=1e-3)


def test_the_two_stage_method_shrinks_switchers_times_by_a_weibulls_time_ratio():
    trial = with_switching(np.random.default_rng(1), 300)
    later = trial.query("arm == 'SOC'").dropna(subset="progression_time")
    after, switched = later["time"] - later["progression_time"], later["switch_time"].notna()

    def loss(b):
        law = weibull(b[0], b[1] + b[2] * switched + b[3] * later["marker"])
        return -censored(law, after, later["status"]).sum()

    log_ratio = optimize.minimize(loss, np.zeros(4)).x[2]
    columns = {"switch": "switch_time", "progression": "progression_time", "covariates": "marker"}
    adjusted = hs.adjust_switching(
        "Surv(time, status) ~ arm", trial, "two_stage", control="SOC", recensor=False, **columns
    )
    assert adjusted.psi == pytest.approx(-log_ratio, abs=1e-5)
    treated = (later["time"] - later["switch_time"]).fillna(0)
    untreated = later["time"] - treated + treated / exp(log_ratio)
    assert_allclose(adjusted.frame["time"][later.index], untreated, rtol=1e-4)


def test_pooling_is_rubins_rules_on_statsmodels_fits():
    noise = np.random.default_rng(5).normal(0, 4, (5, 240))
    filled = [patients().assign(age=patients()["age"] + each) for each in noise]
    fits = [sm.OLS.from_formula("share ~ age", data).fit() for data in filled]
    estimates = np.array([fit.params for fit in fits])
    between = (1 + 1 / 5) * estimates.var(axis=0, ddof=1)
    total = np.mean([fit.bse**2 for fit in fits], axis=0) + between
    # Barnard and Rubin (1999), with 238 degrees of freedom had nothing been missing.
    missing = between / total
    df = 1 / (missing**2 / 4 + 241 / (239 * 238 * (1 - missing)))
    pooled = hs.pool(hs.regress("share ~ age", data).fit() for data in filled)
    found = [pooled.params[:2], pooled.bse[:2], pooled.df[:2]]
    assert_allclose(found, [estimates.mean(axis=0), np.sqrt(total), df], rtol=1e-6)
