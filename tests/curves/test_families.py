import json
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hesimstats as hs
from hesimstats.curves.families import as_family

RISING = hs.Spline(knots=[0, 1, 2])


def reference_curve(case):
    family = case["distribution"]
    if family == "spline":
        family = hs.Spline(knots=case["knots"], scale=case["scale"])
    elif family == "piecewise_exponential":
        family = hs.Piecewise(case["starts"])
    return hs.curve(family, **case["parameters"])


def test_reference_distributions(shared, values):
    cases = json.loads((shared / "reference/distributions.json").read_text())["cases"]
    assert len(cases) > 30
    for case in cases:
        curve, times = reference_curve(case), case["times"]
        for key, quantity, at, tolerance in [
            ("survival", curve.survival(hs.time), times, 1e-9),
            ("hazard", curve.hazard(hs.time), times, 1e-9),
            ("cumulative_hazard", curve.cumhaz(hs.time), times, 1e-9),
            ("restricted_mean", curve.mean(upto=hs.time), times, 1e-7),
            ("quantile", curve.quantile(hs.time), case["probabilities"], 1e-9),
            ("mean", curve.mean(), 0, 1e-9),
        ]:
            expected = np.array(case[key], dtype=float, ndmin=1)
            found = values(quantity, times=at)
            assert found == pytest.approx(expected, rel=tolerance, abs=1e-299), (case["id"], key)


def test_a_falling_gompertz_hazard_levels_off(values):
    curve = hs.curve("gompertz", shape=-0.5, rate=0.2)
    assert values(curve.survival(np.inf)) == pytest.approx(0.670320, abs=1e-6)
    assert values(curve.mean()) == np.inf
    assert values(curve.mean(upto=62)) == pytest.approx(42.155, abs=1e-3)
    assert values(curve.quantile(0.5)) == np.inf


def test_limits_and_tails(values):
    assert values(hs.curve("exponential", rate=0.1).quantile(0.1)) == pytest.approx(
        1.0536, abs=1e-4
    )
    assert values(hs.curve("gamma", shape=2, rate=1).cumhaz(800)) == pytest.approx(
        800 - np.log(801)
    )
    assert values(hs.curve("gompertz", shape=0, rate=0.2).survival(3)) == pytest.approx(
        np.exp(-0.6)
    )
    for q in (0, 1e-9, -1e-9):
        curve = hs.curve("gengamma", mu=1, sigma=0.5, Q=q)
        assert values(curve.quantile(0.9)) == pytest.approx(5.15917, abs=1e-5)


def test_no_result_depends_on_the_other_times(values):
    curve = hs.curve("weibull", shape=1.5, scale=5)
    for times in ([2], [0, 1, 2]):
        assert values(curve.survival(hs.time), times=times)[-1] == pytest.approx(0.776482, abs=1e-6)
    for times in ([1], [0, 1]):
        assert values(curve.cycle_probability(), times=times)[-1] == pytest.approx(
            0.150867, abs=1e-6
        )


@pytest.mark.parametrize(
    ("family", "parameters", "mean"),
    [
        ("weibull", {"shape": 0.5, "scale": 3}, 6),
        ("weibull", {"shape": 0.5, "scale": 3e-5}, 6e-5),
        ("gamma", {"shape": 400, "rate": 0.01}, 40_000),
        ("lognormal", {"meanlog": 1, "sdlog": 3}, np.exp(5.5)),
        ("loglogistic", {"shape": 1.02, "scale": 2}, 2 / np.sinc(1 / 1.02)),
        ("loglogistic", {"shape": 1, "scale": 2}, np.inf),
        ("gengamma", {"mu": 0, "sigma": 1.2, "Q": -1}, np.inf),
        ("exponential", {"rate": 0}, np.inf),
    ],
)
def test_means_match_closed_forms(family, parameters, mean, values):
    assert values(hs.curve(family, **parameters).mean()) == pytest.approx(mean, rel=1e-8)


@given(st.floats(-4, 4).filter(lambda q: abs(q) > 0.02), st.floats(-5, 3))
def test_generalised_gamma_matches_long_arithmetic(q, w):
    with mpmath.workdps(60):
        a = 1 / mpmath.mpf(q) ** 2
        u = a * mpmath.exp(mpmath.mpf(q) * w)
        upper = mpmath.gammainc(a, u, mpmath.inf, regularized=True) if u > a else None
        lower = mpmath.gammainc(a, 0, u, regularized=True) if upper is None else 1 - upper
        alive, dead = (1 - lower if upper is None else upper, lower)[:: 1 if q > 0 else -1]
        expected = float(-mpmath.log(alive) if alive < 0.5 else -mpmath.log1p(-dead))
    family = as_family("gengamma")
    assert family.cumhaz(np.exp(w), mu=0, sigma=1, Q=q) == pytest.approx(expected, 1e-10, 1e-300)


def test_generalised_gamma_is_smooth_in_q():
    # Fourth differences show any seam between the methods, at 0 and at +-0.2.
    q = np.linspace(-0.25, 0.25, 5001)[:, None]
    both = as_family("gengamma")._log_hazard_and_cumhaz(np.array([0.05, 1, 9]), mu=0, sigma=1, Q=q)
    assert np.abs(np.diff(both, n=4, axis=1)).max() < 1e-12


@pytest.mark.parametrize("p", [2e-9, 1e-10, 1e-12, 2e-14])
@pytest.mark.parametrize("q", [-0.8, 0, 0.6])
def test_generalised_f_reaches_the_generalised_gamma(q, p, values):
    times, shared = [0.3, 2, 30], {"mu": 1, "sigma": 0.8, "Q": q}
    limit, near = hs.curve("gengamma", **shared), hs.curve("genf", P=p, **shared)
    for name in ("cumhaz", "hazard"):
        found, expected = (values(getattr(c, name)(hs.time), times=times) for c in (near, limit))
        assert found == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("powers", "gamma", "twin"),
    [
        ([0], [-1, -0.8], hs.curve("weibull_nma", a0=-1, a1=-0.8)),
        ([1], [0, -0.5], hs.curve("gompertz", shape=-0.5, rate=1)),
        ([1, -2], [-3, 0.1, 0], hs.curve("gompertz", shape=0.1, rate=np.exp(-3))),
    ],
)
def test_fractional_polynomials_hold_their_special_cases(powers, gamma, twin, values):
    curve, times = hs.curve(hs.FracPoly(powers), gamma=gamma), [0, 1e-8, 0.5, 7, 60]
    expected = values(twin.cumhaz(hs.time), times=times)
    assert values(curve.cumhaz(hs.time), times=times) == pytest.approx(expected, rel=1e-10)


def test_a_fractional_polynomial_with_a_negative_power(values):
    curve = hs.curve(hs.FracPoly([-1]), gamma0=0, gamma1=-2)
    assert values(curve.cumhaz(3)) == pytest.approx(float(3 * mpmath.expint(2, 2 / 3)), rel=1e-10)


def test_numbered_parameters_may_be_listed(values):
    curves = [
        hs.curve(hs.Piecewise([0, 1]), rate=[0.3, 0.1]),
        hs.curve(hs.Piecewise([1]), rates=np.array([0.3, 0.1])),
        hs.curve(hs.Piecewise([1]), rate=hs.Empirical({"rate2": [0.1], "rate1": [0.3]})),
        hs.curve(hs.Piecewise([1]), rate1=0.6, rate2=0.2, hr=0.5),
        hs.curve(hs.Piecewise([12]), rate=[0.3 / 12, 0.1 / 12], time_unit="months"),
    ]
    for curve in curves:
        assert values(curve.cumhaz(3)) == pytest.approx(0.5)
        assert values(curve.hazard(1)) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("call", "facts"),
    [
        (lambda: hs.curve("weibul", shape=1, scale=1), ["'weibul'", "Did you mean 'weibull'"]),
        (lambda: hs.curve("weibull", shape=1), ["needs 'scale'"]),
        (lambda: hs.curve("weibull", shape=1, rate=1), ["'rate'", "'scale'"]),
        (lambda: hs.curve("weibull", shape=0, scale=1), ["shape", "above 0"]),
        (lambda: hs.curve("exponential", rate=-0.1), ["rate", "-0.1"]),
        (lambda: hs.curve("exponential", rate=np.nan), ["rate", "NaN"]),
        (lambda: hs.curve("exponential", rate=hs.time), ["hs.time", "hazard_ratio"]),
        (lambda: hs.curve("exponential", rate=1, clock="rest"), ["'rest'", "'reset'"]),
        (lambda: hs.curve("exponential", rate=1, time_unit="hours"), ["'hours'"]),
        (lambda: hs.curve("weibull_nma", a0=0, a1=-1.5), ["a1", "-1.5", "above -1"]),
        (lambda: hs.curve(hs.FracPoly([-1]), gamma=[0, 1]), ["gamma1", "finite integral"]),
        (lambda: hs.Piecewise([0, 2, 1]), ["increasing", "[0.0, 2.0, 1.0]"]),
        (lambda: hs.Piecewise([-1, 2]), ["negative"]),
        (lambda: hs.curve(hs.Piecewise([0, 1]), rate=[1, 2, 3]), ["needs 2", "3 were"]),
        (lambda: hs.curve(hs.Spline(k=1), gamma=[1, 1, 0]), ["knots"]),
        (lambda: hs.Spline(k=2, knots=[0, 1, 2]), ["k=2"]),
        (lambda: hs.Spline(k=1, scale="odd"), ["'odds'"]),
        (lambda: hs.curve(RISING, gamma=[-1, 1, 0.5]), ["rises", "gamma2=0.5"]),
        (lambda: hs.curve("exponential", rate=1).survival(-1), ["-1"]),
        (lambda: hs.curve("exponential", rate=1).quantile(50), ["50", "between 0 and 1"]),
        (lambda: hs.curve("exponential", rate=1).survival([1, 2]), ["times="]),
    ],
)
def test_bad_definitions_are_refused(call, facts, refused):
    refused(call, *facts)


def test_a_bad_value_is_located(values, refused):
    curve = hs.curve("weibull", shape=1, scale=hs.Fixed(4, name="x") - hs.column("dose"))
    where = {"data": {"dose": [1, 3], "strategy": ["A", "B"]}, "draws": {"x": [4, 2]}}
    refused(lambda: values(curve.survival(1), **where), "scale", "-1", "draw 1", "'B'", "row 1")


def test_a_spline_that_rises_in_some_draws_warns_once_and_stays_level(values):
    curve = hs.curve(RISING, gamma=[-1, 1, hs.Normal(0.2, 0.2, name="bend")])
    draws, times = {"bend": [0.1, 0.5, 0.2, 0.3]}, np.linspace(0, 30, 301)
    with pytest.warns(hs.ModelWarning, match="25% of draws") as caught:
        cumhaz = values(curve.cumhaz(hs.time), times=times, draws=draws).reshape(4, -1)
    assert len(caught) == 1
    raw = RISING.cumhaz(np.linspace(0, 30, 300_001), gamma0=-1, gamma1=1, gamma2=0.5)
    assert cumhaz[1] == pytest.approx(np.maximum.accumulate(raw)[::1000], abs=1e-8)
    assert (cumhaz[0] == values(curve.cumhaz(hs.time), times=times, draws={"bend": [0.1]})).all()


def test_a_spline_that_rises_in_the_base_case_is_refused(values, refused):
    curve = hs.curve(RISING, gamma=[-1, 1, hs.Normal(0.5, 0.01)])
    refused(lambda: values(curve.survival(1)), "rises")
    refused(lambda: values(curve.survival(1), draws=5, seed=1), "rises")


@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4))
def test_a_levelled_spline_never_rises(gamma):
    family = hs.Spline(knots=[-1, 0, 0.5, 2], scale="odds")
    named, t = family._named({"gamma": gamma}), np.geomspace(0.01, 50, 2000)
    assert np.diff(family._levelled().cumhaz(t, **named)).min() >= -1e-12
    assert family._rises(**named) or np.diff(family.cumhaz(t, **named)).min() >= -1e-12


class Quadratic(hs.Family):
    parameters = {"a": "log", "b": "identity"}

    def cumhaz(self, t, a, b):
        return a * t + b * t**2


def test_a_users_family_needs_only_its_cumulative_hazard(values, refused):
    curve = pickle.loads(pickle.dumps(hs.curve(Quadratic(), a=0.1, b=0.05)))
    assert values(curve.hazard(hs.time), times=[0, 3]) == pytest.approx([0.1, 0.4])
    assert values(curve.quantile(1 - np.exp(-0.4))) == pytest.approx(2, rel=1e-10)
    refused(lambda: hs.curve(Quadratic, a=0.1, b=-0.05), "Quadratic", "rises")
    falling = hs.curve(Quadratic, a=0.1, b=hs.column("b")).cycle_probability()
    refused(lambda: values(falling, data={"b": [0.1, -0.05]}, times=3), "row 1", "never fall")
    refused(lambda: hs.curve(hs.Family, a=1), "cumhaz")


def test_a_users_family_finds_its_own_start():
    t = np.random.default_rng(1).exponential(500, 2000)
    start = Quadratic().start(t, np.ones(2000, bool))
    assert start["a"] == pytest.approx(1 / 500, rel=0.2)


@pytest.mark.parametrize(
    ("formula", "fact"),
    [
        (lambda self, t, b: np.exp(b * t), "is 1 at time 0"),
        (lambda self, t, b: b * t * np.exp(-t / 3), "falls to"),
        (lambda self, t, b: b * float(t), "on arrays"),
        (lambda self, t, other: other * t, "'b'"),
    ],
)
@pytest.mark.parametrize("b", [0.5, hs.Gamma(mean=0.5, se=0.1)])
def test_a_users_formula_that_is_no_cumulative_hazard_is_refused(formula, fact, b, refused):
    family = type("Own", (hs.Family,), {"parameters": {"b": "log"}, "cumhaz": formula})

    def run():
        moves = {"Alive": {"Dead": hs.curve(family, b=b)}}
        hs.IndividualModel(moves, strategies=["SOC"], horizon=10, discount=0).simulate(replicates=9)

    refused(run, "Own", fact)


def test_a_family_without_its_settings_is_refused(refused):
    refused(lambda: hs.curve(hs.Piecewise, rate=[1, 2]), "Piecewise(...)", "breaks")
