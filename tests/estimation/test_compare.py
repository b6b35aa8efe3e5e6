import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special

import hesimstats as hs

FORMULA = "Surv(t, d) ~ arm + age"


def simulate(n, seed=1):
    rng = np.random.default_rng(seed)
    arm, age = rng.choice(["$old$", "_new"], n), rng.normal(60, 8, n)
    t = rng.weibull(1.5, n) * 5 * np.exp(0.3 * (arm == "_new") - 0.02 * (age - 60))
    return pd.DataFrame({"t": np.minimum(t, 7), "d": t < 7, "arm": arm, "age": age})


DATA = simulate(400)


@pytest.fixture(scope="module")
def fits():
    return hs.compare_survival(FORMULA, DATA)


def test_each_row_is_that_of_a_separate_fit(fits):
    assert len(fits) == 7
    assert fits.frame["aic"].is_monotonic_increasing
    assert list(fits) == fits.frame["dist"].tolist()
    for row in fits.frame.itertuples():
        fit = hs.survreg(FORMULA, DATA, dist=row.dist).fit()
        assert (row.aic, row.bic) == pytest.approx((fit.aic, fit.bic))
        assert row.survival_10 == pytest.approx(fit.predict(times=10)["estimate"].mean())
        assert row.mean == pytest.approx(fit.predict(kind="mean")["estimate"].mean(), rel=1e-6)
    support = np.exp(-(fits.frame["aic"] - fits.frame["aic"].min()) / 2)
    np.testing.assert_allclose(fits.frame["weight"], support / support.sum())


@pytest.mark.parametrize("ancillary", [None, {"shape": "arm"}])
def test_the_weibull_mean_is_the_closed_form(ancillary):
    weights = 1 + (DATA["age"] > 60)
    fits = hs.compare_survival(FORMULA, DATA, "weibull", ancillary=ancillary, weights=weights)
    b, new = fits["weibull"].params, DATA["arm"] == "_new"
    shape = np.exp(b["shape:Intercept"] + b.get("shape:arm[T._new]", 0) * new)
    scale = np.exp(b["scale:Intercept"] + b["scale:arm[T._new]"] * new + b["scale:age"] * DATA.age)
    expected = np.average(scale * special.gamma(1 + 1 / shape), weights=weights)
    assert fits.frame["mean"][0] == pytest.approx(expected, rel=1e-6)


def test_a_falling_gompertz_hazard_has_no_mean():
    rng = np.random.default_rng(2)
    t = rng.weibull(0.5, 400)
    data = DATA.assign(t=np.minimum(t, 3), d=t < 3)
    assert hs.compare_survival(FORMULA, data, ["gompertz"]).frame["mean"][0] == np.inf


def test_landmarks_and_means_are_in_the_unit_of_the_data(fits):
    months = hs.compare_survival(FORMULA, DATA.assign(t=12 * DATA.t), "gamma", time_unit="months")
    years = fits.frame.set_index("dist").loc["gamma"]
    assert months.frame["survival_60"][0] == pytest.approx(years["survival_5"])
    assert months.frame["mean"][0] == pytest.approx(12 * years["mean"], rel=1e-6)


class Broken(hs.Family):
    name = "broken"
    parameters = {"rate": "log"}
    location = "rate"

    def cumhaz(self, t, rate):
        raise ZeroDivisionError("no good")


def test_one_family_failing_does_not_lose_the_others():
    with pytest.warns(hs.ConvergenceWarning, match="broken.*no good"):
        fits = hs.compare_survival(FORMULA, DATA, [Broken(), "weibull", hs.Spline(k=1)])
    assert set(fits) == {"weibull", "Spline(k=1, scale='hazard')"}
    last = fits.frame.iloc[-1]
    assert (last["dist"], last["converged"], last["weight"]) == ("broken", False, 0)
    assert "no good" in str(fits)
    assert len(fits.plot(kind="survival").axes) == 2
    with pytest.raises(hs.ConvergenceError, match="no good"):
        fits["broken"]


def test_a_fit_with_no_interior_maximum_is_shown_but_not_averaged():
    data = {"t": np.linspace(0.1, 1, 30), "d": 1}
    with pytest.warns(hs.ConvergenceWarning, match="^gengamma: "):
        fits = hs.compare_survival("Surv(t, d) ~ 1", data, ["gengamma", "weibull"])
    assert fits.frame.set_index("dist")["weight"].to_dict() == {"gengamma": 0, "weibull": 1}
    with pytest.warns(hs.ConvergenceWarning, match="gengamma"):
        average = fits.average()
    expected = fits["weibull"].predict(times=0.5)["estimate"][0]
    assert hs.evaluate(average.survival(0.5))["value"][0] == pytest.approx(expected)


def test_missing_rows_are_warned_of_once():
    with pytest.warns(hs.DataWarning) as caught:
        fits = hs.compare_survival(FORMULA, DATA.assign(age=DATA.age.shift()), ["gamma", "weibull"])
    assert len(caught) == 1
    assert [fits[name].nobs for name in fits] == [399, 399]


def test_each_draw_of_the_average_is_one_family_picked_by_its_weight():
    names = ["exponential", "lognormal", "weibull"]
    fits = hs.compare_survival("Surv(t, d) ~ 1", DATA.head(25), names, times=[15])
    weights = fits.frame.set_index("dist")["weight"]
    assert weights.min() > 0.02
    average = pickle.loads(pickle.dumps(fits.average()))
    base = hs.evaluate(average.survival(15))["value"][0]
    assert base == pytest.approx(fits.frame["survival_15"] @ fits.frame["weight"])
    shares = {
        name: hs.evaluate(
            abs(average.cumhaz(15) - fits[name].cumhaz(15)) < 1e-12, draws=3000, seed=1
        )["value"].mean()
        for name in names
    }
    assert shares == pytest.approx(weights.to_dict(), abs=0.03)
    alone = hs.evaluate(fits.average(["weibull"]).mean())["value"][0]
    assert alone == pytest.approx(fits.frame.set_index("dist")["mean"]["weibull"])


@pytest.mark.parametrize(
    ("arguments", "fact"),
    [
        ({"dists": ["weibul"]}, "Did you mean 'weibull'"),
        ({"dists": []}, "no family"),
        ({"dists": ["gamma", "gamma"]}, "once"),
        ({"dist": "gamma"}, "Did you mean 'dists'"),
        ({"times": [-1]}, "at least 0"),
        ({"weights": "w"}, "'w'"),
    ],
)
def test_bad_input_is_refused(arguments, fact):
    with pytest.raises(hs.InputError, match=fact):
        hs.compare_survival(FORMULA, DATA, **arguments)


def test_the_plot_has_survival_and_hazard_for_each_group(fits):
    figure = fits.plot(times=20)
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes] == ["$old$", "$old$", "_new", "_new"]
    survival = {line.get_label(): line for line in figure.axes[2].lines}
    new = DATA[DATA.arm == "_new"]
    assert survival["Kaplan–Meier"].get_ydata()[-1] == pytest.approx(1 - new.d.mean())
    at, drawn = survival["weibull"].get_xydata()[40]
    assert drawn == pytest.approx(fits["weibull"].predict(new, at)["estimate"].mean(), abs=2e-3)
    assert survival["weibull"].get_xdata()[-1] == 20


def test_the_smoothed_hazard_follows_the_truth_to_both_ends():
    rng = np.random.default_rng(3)
    t, entry = 5 * rng.weibull(2, 30_000), rng.uniform(-1, 1, 30_000).clip(0)
    data = pd.DataFrame({"a": entry, "b": np.minimum(t, 5), "d": t < 5}).query("b > a")
    _, ax = plt.subplots()
    fits = hs.compare_survival("Surv(a, b, d) ~ 1", data, ["weibull"])
    assert fits.plot(kind="hazard", ax=ax) is ax
    at, smoothed = ax.lines[-1].get_data()
    assert at[-1] > 4.9
    np.testing.assert_allclose(smoothed, 2 * at / 25, atol=0.01, rtol=0.08)


def test_ancillary_covariates_do_not_lose_the_exponential():
    fits = hs.compare_survival(FORMULA, DATA, ["exponential", "weibull"], ancillary="arm")
    assert fits.frame.set_index("dist")["parameters"].to_dict() == {"weibull": 5, "exponential": 3}


def test_groups_that_are_neither_text_nor_numbers_are_named_in_a_plot():
    data = DATA.assign(band=pd.cut(DATA["age"], [0, 60, 120]))
    figure = hs.compare_survival("Surv(t, d) ~ band", data, ["weibull"]).plot()
    assert any("(60, 120]" in ax.get_title() for ax in figure.axes)
