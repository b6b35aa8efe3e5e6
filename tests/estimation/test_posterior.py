"""`.sample`: against closed forms and quadrature, on every kind of model, and its refusals."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import hesimstats as hs

ONE, ARMS = "Surv(time, status) ~ 1", "Surv(time, status) ~ arm"
REGISTRY = pd.DataFrame(
    {"start": [3, 5], "stop": [5, 8], "at_risk": [60, 30], "survivors": [33, 12]}
)


def trial(n=80, seed=0, unit=1):
    rng = np.random.default_rng(seed)
    arm = pd.Categorical(np.tile(["SOC", "New"], n // 2), ["SOC", "New"])
    death = rng.exponential(np.where(arm == "New", 4.5, 3.3))
    frame = pd.DataFrame({"time": unit * np.minimum(death, 3), "status": death < 3, "arm": arm})
    return frame.assign(age=rng.normal(70, 5, n).round())


def exponential(formula=ONE, **options):
    return hs.survreg(formula, trial(), dist="exponential", **options)


def assert_like(draws, mean, sd):
    assert np.abs((np.mean(draws, axis=0) - mean) / sd).max() < 0.1
    np.testing.assert_allclose(np.std(draws, axis=0), sd, rtol=0.1)


def assert_matches_grid(fit, name, grid, log_density):
    weights = special.softmax(log_density)
    mean = weights @ grid
    assert_like(fit.draw(2000)[name], mean, np.sqrt(weights @ (grid - mean) ** 2))
    integral = special.logsumexp(log_density) + np.log(grid[1] - grid[0])
    assert fit.log_marginal_likelihood == pytest.approx(integral, abs=0.06)


@pytest.mark.parametrize(
    ("key", "a", "b"), [("rate", 2, 8), ("rate:Intercept", 2, 8), ("rate", 0.001, 0.001)]
)
def test_exponential_with_a_gamma_prior(key, a, b):
    data = trial()
    fit = exponential().sample(seed=1, priors={key: hs.Gamma(shape=a, rate=b)})
    shape, rate = a + data["status"].sum(), b + data["time"].sum()
    assert_like(np.exp(fit.draw(2000)), shape / rate, np.sqrt(shape) / rate)
    exact = a * np.log(b) - special.gammaln(a) + special.gammaln(shape) - shape * np.log(rate)
    assert fit.log_marginal_likelihood == pytest.approx(exact, abs=0.05)
    assert "exp(rate:Intercept) ~ Gamma" in str(fit.summary())


@pytest.mark.parametrize("events", [1, 7])
def test_binomial_with_a_beta_prior(events):
    model = hs.regress("y ~ 1", {"y": [1] * events + [0] * (12 - events)}, family="binomial")
    fit = model.sample(seed=1, priors={"mean": hs.Beta(a=2, b=5)})
    exact = stats.beta(2 + events, 17 - events)
    assert_like(special.expit(fit.draw(2000)), exact.mean(), exact.std())
    integral = special.betaln(2 + events, 17 - events) - special.betaln(2, 5)
    assert fit.log_marginal_likelihood == pytest.approx(integral, abs=0.05)


def test_normal_regression_with_a_joint_prior():
    x, rng = np.arange(8.0), np.random.default_rng(1)
    y, matrix = 1 + 0.5 * x + rng.normal(size=8), np.column_stack([np.ones(8), x])
    names, mean, cov = ["mean:x", "mean:Intercept"], np.array([0.3, 1]), [[0.1, -0.1], [-0.1, 1]]
    priors = {"line": hs.MultiNormal(dict(zip(names, mean, strict=True)), cov)}
    model = hs.regress("y ~ x", {"x": x, "y": y}, family="gaussian")
    fit = model.sample(seed=1, priors=priors | {"sd:Intercept": hs.Normal(0, 1e-4)})
    matrix = matrix[:, ::-1]
    after = np.linalg.inv(np.linalg.inv(cov) + matrix.T @ matrix)
    centre = after @ (np.linalg.solve(cov, mean) + matrix.T @ y)
    assert_like(fit.draw(2000)[names], centre, np.sqrt(np.diag(after)))
    exact = stats.multivariate_normal(matrix @ mean, matrix @ cov @ matrix.T + np.eye(8)).logpdf(y)
    assert fit.log_marginal_likelihood == pytest.approx(exact, abs=0.06)


def test_a_network_with_a_prior_on_the_ratio():
    rows = {"study": [1, 2], "treatment": "B", "baseline": "A", "effect": [-0.4, -0.2], "se": 0.2}
    fit = hs.nma(pd.DataFrame(rows)).sample(
        seed=1, priors={"log_ratio:B": hs.LogNormal(median=1, sdlog=0.2)}
    )
    assert_like(fit.draw(2000), -0.2, 0.2 / np.sqrt(3))
    exact = stats.multivariate_normal([0, 0], 0.04 * (1 + np.eye(2))).logpdf([-0.4, -0.2])
    assert fit.log_marginal_likelihood == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("background", [None, 0.05, hs.curve("exponential", rate=0.6)])
def test_a_registry_and_pooled_experts_match_quadrature(background):
    # In months, so that a curve's 0.6 a year is the same 0.05.
    model = exponential(background=background, time_unit="months")
    experts = [hs.Beta(a=4, b=36), hs.Uniform(0.02, 0.3)]
    priors = {"rate:Intercept": hs.Normal(-1, 1)}
    fit = model.sample(seed=2, priors=priors, external=REGISTRY, opinions={8: experts})
    grid, data = np.linspace(-3, 0, 3001), trial()
    excess = np.exp(grid)
    rate = excess + (0 if background is None else 0.05)
    density = stats.norm(-1, 1).logpdf(grid) + data["status"].sum() * np.log(rate)
    density -= excess * data["time"].sum()
    for start, stop, n, alive in REGISTRY.to_numpy():
        density += stats.binom.logpmf(alive, n, np.exp(-rate * (stop - start)))
    survival = np.exp(-8 * rate)
    density += np.log(
        (stats.beta(4, 36).pdf(survival) + stats.uniform(0.02, 0.28).pdf(survival)) / 2
    )
    assert_matches_grid(fit, "rate:Intercept", grid, density)


def test_sources_inform_the_arm_that_they_name():
    data, priors = (
        trial(),
        {"rate:Intercept": hs.Normal(-1, 1), "rate:arm[T.New]": hs.Normal(0, 50)},
    )
    fit = exponential(ARMS).sample(
        seed=1,
        priors=priors,
        external=REGISTRY.assign(arm="SOC", source=["A", "B"]),
        opinions={6: {"New": hs.Beta(a=30, b=70)}},
    )
    assert list(fit.posterior.agreement.index) == ["A", "B", "opinion at 6, arm = New"]
    new, grid = data[data["arm"] == "New"], np.linspace(-3, 0, 1001)
    density = new["status"].sum() * grid - np.exp(grid) * new["time"].sum()
    weights = special.softmax(density + stats.beta(30, 70).logpdf(np.exp(-6 * np.exp(grid))))
    mean = weights @ grid
    assert_like(fit.draw(2000).sum(axis=1), mean, np.sqrt(weights @ (grid - mean) ** 2))
    bare = fit.posterior.without("external", "opinion at 6, arm = New")
    assert bare.params.equals(exponential(ARMS).sample(seed=1, priors=priors).params)
    assert bare.bse["rate:Intercept"] > 1.3 * fit.bse["rate:Intercept"]


def test_a_life_table_is_read_at_each_row_s_age():
    rates = pd.DataFrame({"age": range(111), "rate": 0.02 + 0.1 * (np.arange(111) >= 90)})
    table = hs.life_table(rates, kind="rate")
    model, priors = (
        exponential(background=table.curve(age="age")),
        {"rate": hs.Gamma(shape=2, rate=8)},
    )
    by_table = model.sample(seed=1, priors=priors, external=REGISTRY.assign(age=[60, 95]))
    by_column = exponential(background=0.02).sample(
        seed=1, priors=priors, external=REGISTRY.assign(background=[0.02, 0.12])
    )
    np.testing.assert_allclose(by_table.params, by_column.params, rtol=1e-6)


@pytest.mark.parametrize("dist", ["weibull", "gompertz", hs.Spline(1), hs.Piecewise([1])])
def test_default_priors_ignore_units(dist):
    found = []
    for unit, label in ((1, "years"), (12, "months")):
        data = trial(unit=unit).assign(age=lambda rows, unit=unit: (rows["age"] - 5 * unit) * unit)
        own = hs.Piecewise([unit]) if isinstance(dist, hs.Piecewise) else dist
        fit = hs.survreg("Surv(time, status) ~ age", data, dist=own, time_unit=label).sample(seed=1)
        table = fit.posterior.compare_sources(6 * unit).frame
        found.append((table["survival"].item(), fit.log_marginal_likelihood))
        found[-1] += np.array([0, data["status"].sum() * np.log(unit)])
        assert "Default priors" in str(fit.summary())
    assert (np.abs(found[0] - found[1]) < [0.01, 0.15]).all()


def test_a_spline_that_rises_has_no_density_and_is_counted():
    model = hs.survreg(ONE, trial(30), dist=hs.Spline(2))
    fit = model.sample(seed=1, opinions={10: hs.Beta(a=2, b=10)})
    gammas = {name.partition(":")[0]: column.to_numpy() for name, column in fit.draw(2000).items()}
    cumhaz = model.family.cumhaz(np.geomspace(1e-3, 50, 200)[:, None], **gammas)
    assert (np.diff(cumhaz, axis=0) >= 0).all()
    assert fit.posterior.invalid > 0
    assert f"{fit.posterior.invalid:,} of the" in str(fit.summary())


def other_models():
    data, rng = trial(120), np.random.default_rng(0)
    data = data.assign(y=rng.gamma(3, 100, 120), id=np.arange(120) // 2, half=data["time"] / 2)
    moves = pd.DataFrame({"from": "A", "to": rng.choice(["A", "B", "C"], 90)})
    states = np.minimum(rng.binomial(1, 0.3, (40, 4)).cumsum(axis=1), 1) * [0, 1, 1, 1]
    visits = {"id": np.arange(160) // 4, "time": np.tile(range(4), 40), "state": states.ravel()}
    gaps = {"id": np.arange(200) // 5, "gap": rng.exponential(1 / rng.gamma(2, 0.5, 40).repeat(5))}
    stays = hs.datasets.load("onc3").query("patient_id <= 100")
    return {
        "cox": lambda: hs.cox(ARMS, data),
        "partsurv": lambda: hs.partsurv({"pfs": "Surv(half, status) ~ 1", "os": ONE}, data),
        "multistate": lambda: hs.multistate(
            "Surv(time, status) ~ transition", stays, "exponential", "reset"
        ),
        "frailty": lambda: hs.survreg("Surv(gap) ~ 1", gaps, "exponential", frailty="id"),
        "gamma": lambda: hs.regress("y ~ arm", data, family="gamma"),
        "mixed": lambda: hs.regress("y ~ arm + (1|id)", data),
        "mlogit": lambda: hs.mlogit("to ~ 1", moves, origin="from"),
        "panel": lambda: hs.panel_markov("state ~ 1", visits, {0: [1]}, "id"),
    }


@pytest.mark.parametrize("kind", other_models())
def test_every_likelihood_is_sampled_near_its_maximum(kind):
    model = other_models()[kind]()
    plain, fit = model.fit(), model.sample(seed=1)
    assert type(fit) is type(plain)
    assert ((fit.params - plain.params).abs() < 0.4 * plain.bse).all()
    np.testing.assert_allclose(fit.bse, plain.bse, rtol=0.15)
    assert "base case" in str(fit.summary())
    assert np.isnan(fit.log_marginal_likelihood) == (kind == "mixed")
    assert fit.posterior.plot() is not None
    with pytest.raises(hs.InputError, match="maximum likelihood"):
        fit.bootstrap(10)


def test_an_endpoint_takes_its_own_sources():
    model = other_models()["partsurv"]()
    plain, fit = model.sample(seed=1), model.sample(seed=1, external={"os": REGISTRY})
    assert fit["os"].bse["scale:Intercept"] < 0.8 * plain["os"].bse["scale:Intercept"]
    np.testing.assert_allclose(fit["pfs"].bse, plain["pfs"].bse, rtol=0.12)
    with pytest.raises(hs.InputError, match="endpoints 'pfs', 'os'"):
        model.sample(external=REGISTRY)


def test_the_fit_goes_into_a_psa_a_report_and_a_file(tmp_path):
    fit = hs.survreg(ARMS, trial()).sample(
        300, seed=1, external=REGISTRY.assign(arm="SOC"), name="os"
    )
    curve = fit.given(arm=hs.by("strategy", {"SOC": "SOC", "New": "New"}))
    model = hs.CohortModel({"Alive": {"Dead": curve}}, ["SOC", "New"], horizon=10, discount=0)
    psa = model.simulate(draws=200, seed=5)
    np.testing.assert_array_equal(psa.parameters, fit.draw(300)[:200])
    hs.report(fit, psa, tmp_path / "report.html")
    assert "Log marginal likelihood" in (tmp_path / "report.html").read_text()
    hs.to_excel(model, tmp_path / "model.xlsx", psa=psa)
    with pytest.raises(hs.InputError, match="pool needs a fit by maximum likelihood"):
        hs.pool([fit, fit])
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy.summary()) == str(fit.summary())


def test_plots_show_the_prior_the_posterior_and_the_evidence():
    fit = exponential().sample(seed=1, external=REGISTRY, opinions={10: hs.Beta(a=2, b=20)})
    ax = fit.posterior.plot(12)
    shown = [text.get_text() for text in ax.get_legend().get_texts()]
    assert shown == ["Posterior", "Prior", "Kaplan–Meier", "External", "Opinion"]
    rates = np.exp(fit.draw(2000).to_numpy())
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(np.exp(-12 * rates).mean())
    hazards = fit.posterior.plot_sources(kind="hazard")
    np.testing.assert_allclose(hazards.lines[0].get_ydata(), np.median(rates))
    table = fit.posterior.compare_sources(12).frame
    assert table["restricted_mean"][0] == pytest.approx((-np.expm1(-12 * rates) / rates).mean())
    assert list(table["evidence"][1:3]) == ["Without external", "Without opinion at 10"]


def test_runs_that_disagree_are_warned_of(monkeypatch):
    monkeypatch.setattr("hesimstats.sampling.posterior._LEAST_EFFECTIVE", 10**6)
    with pytest.warns(hs.ConvergenceWarning, match="disagree on 'rate:Intercept'"):
        fit = exponential().sample(seed=1)
    assert "Warning: The sampler's" in str(fit.summary())


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.05, 300), st.floats(-4, 4))
def test_any_gamma_prior_gives_its_conjugate_even_in_conflict(a, log_mean):
    data, b = trial(), a / np.exp(log_mean)
    with hs.meant("conflicting_evidence"):
        fit = exponential().sample(seed=1, priors={"rate": hs.Gamma(shape=a, rate=b)})
    shape, rate = a + data["status"].sum(), b + data["time"].sum()
    assert_like(np.exp(fit.draw(2000)), shape / rate, np.sqrt(shape) / rate)


def test_the_bits_are_the_same_on_any_workers():
    model = hs.survreg(ARMS, trial())
    one = model.sample(seed=3, threads=1).draw(2000)
    assert model.sample(seed=3, threads=3).draw(2000).equals(one)
    with ThreadPoolExecutor(2) as pool:
        assert model.sample(seed=3, executor=pool).draw(2000).equals(one)
    assert not model.sample(seed=4).draw(2000).equals(one)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"external": REGISTRY.assign(survivors=[58, 29])}, "'external'"),
        ({"opinions": {10: hs.Beta(a=50, b=50)}}, "'opinion at 10'"),
        ({"priors": {"rate:Intercept": hs.Normal(-3, 0.1)}}, "prior of 'rate:Intercept'"),
    ],
)
def test_conflict_is_warned_of_once_and_stays_in_the_summary(options, named):
    with pytest.warns(hs.DataWarning, match=named) as told:
        fit = exponential().sample(seed=1, **options)
    assert len(told) == 1
    assert "conflicts" in str(fit.summary())
    with hs.meant("conflicting_evidence"):
        exponential().sample(seed=1, **options)


@pytest.mark.parametrize(
    ("options", "facts"),
    [
        ({"priors": {"rate:intercept": hs.Normal(0, 1)}}, "Did you mean 'rate:Intercept'"),
        ({"priors": {"rate": 0.3}}, "'rate' is 0.3.*proper"),
        ({"priors": {"rate": hs.Fixed(0.3)}}, "'rate' has no spread"),
        ({"priors": {"rate": hs.Normal(0, 1)}}, "'rate:Intercept' is the log"),
        (
            {"priors": dict.fromkeys(["rate", "rate:Intercept"], hs.Gamma(mean=1, se=1))},
            "more than",
        ),
        ({"priors": [hs.Normal(0, 1)]}, "dict by coefficient"),
        ({"external": REGISTRY.assign(survivors=[61, 2])}, r"more survivors.*\(61 of 60\)"),
        ({"external": REGISTRY.assign(survivors=[0.5, 0.4])}, "not shares"),
        ({"external": REGISTRY.assign(stop=4)}, "from 5 to 4"),
        ({"external": REGISTRY.assign(at_risk=[60, None])}, "at_risk = nan"),
        ({"external": REGISTRY.drop(columns="stop")}, "'stop'"),
        ({"external": REGISTRY}, "no value of 'arm'"),
        ({"external": REGISTRY.assign(arm="Old")}, "'Old'"),
        ({"opinions": {5: hs.Beta(a=2, b=2)}}, "no value of 'arm'"),
        ({"opinions": {5: {"SOC": 0.2}}}, "no density"),
        ({"opinions": {0: {"SOC": hs.Beta(a=2, b=2)}}}, "from 0 to 0"),
        ({"opinions": {5: {"SOC": hs.Normal(20, 5)}}}, "percentages"),
        ({"opinions": {5: {"SOC": hs.Beta(a=0.5, b=5)}}}, "improper"),
        ({"opinions": [{"time": 5, "survival": hs.Beta(a=2, b=2), "arm": "SOC"}] * 2}, "pooled"),
        ({"opinions": [{"time": 5, "survival": hs.Beta(a=2, b=2), "sex": 1}]}, "'sex'"),
        ({"draws": 0}, "draws"),
    ],
)
def test_bad_evidence_is_refused_by_name(options, facts):
    with pytest.raises(hs.InputError, match=facts):
        exponential(ARMS).sample(**options)


def separated():
    data = {"x": [0] * 10 + [1] * 10, "y": [1] * 4 + [0] * 16}
    return hs.regress("y ~ x", data, family="binomial")


def test_a_prior_holds_a_coefficient_that_the_data_do_not():
    priors = {"mean:Intercept": hs.Normal(0, 1), "mean:x": hs.LogNormal(median=1, sdlog=2)}
    grid = np.linspace(-12, 8, 401)
    base, slope = grid[:, None], grid
    density = stats.norm.logpdf(base) + stats.norm(0, 2).logpdf(slope)
    density += 4 * base + 10 * special.log_expit(-base) + 10 * special.log_expit(-base - slope)
    marginal = special.logsumexp(density, axis=0) + np.log(grid[1] - grid[0])
    assert_matches_grid(separated().sample(seed=1, priors=priors), "mean:x", grid, marginal)


def test_fits_that_make_no_likelihood_are_refused():
    data = trial().assign(id=np.arange(80) // 2, censor=3.0)
    data["switch"] = (data["time"] / 2).where((data["arm"] == "SOC") & (data["id"] % 3 == 0))
    switched = hs.adjust_switching(
        ARMS, data, method="rpsftm", control="SOC", switch="switch", censor="censor", psi=-0.3
    )
    for model, options, facts in [
        (hs.survreg(ARMS, hs.match(data, {"age": 71})), {}, "sampling weights"),
        (hs.survreg(ARMS, switched), {}, "counterfactual"),
        (hs.regress("age ~ 1", data, subject="id"), {}, "several rows"),
        (hs.cox(ARMS, data), {"external": REGISTRY}, "priors= alone"),
        (separated(), {}, "'mean:x' in place"),
    ]:
        with pytest.raises(hs.InputError, match=facts):
            model.sample(**options)


def test_frequency_weights_are_repeated_rows():
    data = trial(40).assign(n=np.tile([1, 3], 20))
    counted = hs.survreg(ONE, data, weights="n").sample(seed=1)
    repeated = hs.survreg(ONE, data.loc[data.index.repeat(data["n"])].reset_index()).sample(seed=1)
    assert ((counted.params - repeated.params).abs() < 0.1 * counted.bse).all()
    assert counted.log_marginal_likelihood == pytest.approx(
        repeated.log_marginal_likelihood, abs=0.1
    )
