"""Times that the paths of a draw read from shared tables, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special

import hesimstats as hs
from hesimstats.compiler.program import Program
from tests.simulation.individual import scalar

X = hs.column("x")


def waits(curve, x=(0.0,), replicates=300, horizon=1e6, strategies=("A",)):
    """Return each path's time to the event, its x and the unit exponential that it drew."""

    def stops(curve, horizon):
        patients = pd.DataFrame({"x": x})
        moves = {"Well": {"Dead": curve}}
        model = hs.IndividualModel(
            moves, list(strategies), patients=patients, horizon=horizon, discount=0
        )
        with hs.meant("tails"):
            paths = model.simulate(seed=3, replicates=replicates, keep_paths=True).paths
        return paths[paths["strategy"] == strategies[-1]]

    paths, units = stops(curve, horizon), stops(hs.curve("exponential", rate=1), 100)
    return paths["stop"].to_numpy(), np.array(x)[paths["patient"]], units["stop"].to_numpy()


def gengamma_survival(w, q):
    if q == 0:
        return special.ndtr(-w)
    tail = special.gammaincc if q > 0 else special.gammainc
    return tail(q**-2, np.exp(q * w) / q**2)


@pytest.mark.parametrize("q", [-6, -2, -0.7, -0.05, 0, 0.19, 0.21, 1, 2.5, 8])
def test_generalised_gamma_times_have_the_survival_that_was_drawn(q):
    curve = hs.curve("gengamma", mu=X, sigma=0.1, Q=q)
    times, x, units = waits(curve, [-1.0, 0.5], replicates=2000)
    assert_allclose(-np.log(gengamma_survival((np.log(times) - x) / 0.1, q)), units, rtol=1e-8)


@pytest.mark.parametrize("q", [-1.5, 0.4, 3])
def test_a_generalised_gamma_under_a_smooth_ratio_reaches_the_hazard_that_was_drawn(q):
    curve = hs.curve("gengamma", mu=X, sigma=0.8, Q=q).hazard_ratio(1 + hs.time)
    times, x, units = waits(curve, np.linspace(-1, 1, 7), replicates=3)

    def cumhaz(t, mu):
        return -np.log(gengamma_survival((np.log(t) - mu) / 0.8, q))

    by_parts = [
        (1 + t) * cumhaz(t, mu) - integrate.quad(cumhaz, 0, t, args=(mu,), epsabs=1e-12)[0]
        for t, mu in zip(times, x, strict=True)
    ]
    assert_allclose(by_parts, units, atol=1e-7)


def test_log_normal_times_keep_their_digits_in_both_tails():
    for ratio in (1e-4, 1, 1e12):
        curve = hs.curve("lognormal", meanlog=0, sdlog=0.01).hazard_ratio(ratio)
        times, _, units = waits(curve)
        assert_allclose(-special.log_ndtr(-np.log(times) / 0.01), units / ratio, rtol=1e-9)


def rising_rate():
    return hs.curve("exponential", rate=np.exp(X)).hazard_ratio(np.exp(0.3 * hs.time))


@pytest.mark.parametrize("spread", [1, 6, 25])
def test_patients_who_differ_by_a_factor_each_get_their_own_time(spread):
    times, x, units = waits(rising_rate(), np.linspace(-spread, min(spread, 8), 40), 10, 500)
    assert_allclose(np.exp(x) * np.expm1(0.3 * times) / 0.3, units, atol=1e-7)


def test_a_time_does_not_depend_on_who_else_shares_the_integral():
    x = np.linspace(-20, 5, 30)
    among_many, among_few = (waits(rising_rate(), some, 5, 500)[0] for some in (x, x[:3]))
    assert_array_equal(among_many[:15], among_few)


def test_a_rate_of_zero_is_never_and_a_bad_one_is_named():
    ratio = np.exp(0.3 * hs.time)
    curve = hs.curve("weibull_ph", shape=1.5, scale=np.exp(X)).hazard_ratio(ratio)
    times, x, _ = waits(curve, [-740.0, 0.0], 5, 20)
    assert (times[x < 0] == 20).all()
    assert (times[x == 0] < 20).all()
    with pytest.raises(hs.InputError, match=r"scale.*patient 1"):
        waits(curve, [0.0, 800.0], 5, 20)


@pytest.mark.parametrize("start", [0.5, 2.5])
def test_waning_across_a_splice_of_a_kaplan_meier_reaches_the_hazard_that_was_drawn(start):
    drops = np.arange(1, 13) / 4 - 0.1
    trial = hs.kaplan_meier("Surv(t, d) ~ 1", {"t": [*drops, *[9] * 20], "d": [1] * 12 + [0] * 20})
    spliced = trial.splice(hs.curve("exponential", rate=np.exp(X)), at=2)
    curve = spliced.hazard_ratio(hs.by("strategy", {"A": 1, "B": 0.5})).wane("A", start, 4)
    times, x, units = waits(curve, [-2.0, -1.0, 0.0], 40, strategies=("A", "B"))

    def ratio(t):
        return np.interp(t, [start, 4], [0.5, 1])

    def cumhaz(t, x):
        sizes = -np.log1p(-1 / (32 - np.arange(12))) * ratio(drops)
        tail = integrate.quad(ratio, 2, t, points=[start, 4])[0] if t > 2 else 0
        return sizes[drops <= min(t, 2)].sum() + np.exp(x) * tail

    before, after = (np.array([*map(cumhaz, times + d, x)]) for d in (-1e-7, 1e-7))
    assert (times < 2).any()
    assert (before <= units).all()
    assert (units <= after).all()


USUAL = hs.curve("exponential", rate=0.1)
WAIT = hs.after(hs.by("strategy", {"A": 1, "B": 3}))


@pytest.mark.parametrize(
    ("curve", "time"),
    [
        (WAIT.wane("A", 1, 5), 1),
        (WAIT.splice(USUAL, at=2).wane("A", 1.5, 5), 1.5),
        (USUAL.splice(WAIT, at=2).wane("A", 1, 5), 2),
        (USUAL.splice(hs.after(1), at=2).hazard_ratio(1 + hs.time), 2),
        (USUAL.splice(hs.after(1), at=2).wane(USUAL, 1, 5), 2),
        (hs.after(1).hazard_ratio(hs.steps(hs.time, {0: 0, 1.5: 1})).wane(USUAL, 0, 5), 1.5),
    ],
)
def test_an_event_that_is_already_sure_happens_as_soon_as_its_curve_counts(curve, time):
    assert waits(curve, strategies=("A", "B"))[0].max() == pytest.approx(time)
    around = [time - 0.01, time + 0.01]
    before, after = hs.evaluate(curve.survival(hs.time), {"strategy": ["B"]}, around)["value"]
    assert before > 0.5
    assert after == 0


PREDICTOR = hs.Normal(1, 0.1) * X + hs.by("strategy", {"A": 0.5, "B": 1})
SURVIVAL = {
    "lognormal": lambda w: special.ndtr(-w),
    "loglogistic": lambda w: special.expit(-w),
    "gengamma": lambda w: gengamma_survival(w, -0.7),
    "genf": lambda w: special.betainc(2, 2, special.expit(-w)),
}


def accelerated(family, sigma):
    parameters = {
        "lognormal": {"meanlog": PREDICTOR, "sdlog": sigma},
        "loglogistic": {"scale": np.exp(PREDICTOR), "shape": 1 / sigma},
        "gengamma": {"mu": PREDICTOR, "sigma": sigma, "Q": -0.7},
        "genf": {"mu": PREDICTOR, "sigma": sigma, "Q": 0, "P": 0.5},
    }
    return hs.curve(family, **parameters[family])


@pytest.fixture
def steps(monkeypatch):
    """The kinds of instruction that the runs of a test have set up."""
    seen, step = set(), Program._step
    monkeypatch.setattr(Program, "_step", lambda self, x: seen.add(x.op) or step(self, x))
    return seen


# The steepest need narrow sheets, or fit on none.
@pytest.mark.parametrize("sigma", [2, 0.6, 0.15])
@pytest.mark.parametrize("family", SURVIVAL)
def test_waning_on_a_surface_reaches_the_hazard_that_was_drawn(family, sigma, steps):
    curve = accelerated(family, sigma).wane("A", 1, 4)
    times, x, units = waits(curve, np.linspace(-1.2, 1.7, 14), 3, 50, strategies=("A", "B"))

    def cumhaz(t, x):
        def gap(t):
            return own(t) - usual(t)

        own, usual = (
            lambda t, mu=x + b: -np.log(SURVIVAL[family]((np.log(t) - mu) / sigma))
            for b in (1, 0.5)
        )
        if t <= 1:
            return own(t)
        end = min(t, 4)  # By parts, as the effect falls in a straight line.
        return usual(t) + gap(end) * (4 - end) / 3 + integrate.quad(gap, 1, end)[0] / 3

    assert "surface" in steps
    assert ((times > 1) & (times < 4)).sum() > 5
    ended = times < 50
    assert_allclose([*map(cumhaz, times[ended], x[ended])], units[ended], atol=3e-8)


@pytest.mark.parametrize("shape", [0.3, 1.4, 12])
@pytest.mark.parametrize("x", [(-3, 3), (30, 34)])
def test_a_smooth_ratio_on_a_surface_has_its_closed_form(shape, x, steps):
    scale = np.exp(hs.Normal(1, 0.1) * X - x[0] - 2)
    curve = hs.curve("loglogistic", shape=shape, scale=scale).hazard_ratio(1 + hs.time**shape)
    times, found, units = waits(curve, np.linspace(*x, 40), 5)
    level = np.exp(shape * (found - x[0] - 2))
    odds = times**shape / level
    excess = np.where(odds < 1e-5, odds**2 / 2 - odds**3 / 3, odds - np.log1p(odds))
    assert "surface" in steps
    assert_allclose(np.log1p(odds) + level * excess, units, atol=3e-8)


def test_a_time_does_not_depend_on_who_else_shares_the_surface():
    curve = accelerated("lognormal", 0.4).hazard_ratio(1 + hs.time)
    x = np.random.default_rng(1).normal(size=400)
    among_many, among_few = (waits(curve, some, 5)[0] for some in (x, x[:5]))
    assert_array_equal(among_many[:25], among_few)


def test_a_ratio_that_turns_bad_on_a_surface_is_named_only_if_someone_gets_there():
    curve, x = accelerated("lognormal", 1).hazard_ratio(3 - hs.time), np.linspace(0, 1, 9)
    assert waits(curve, x, 20, horizon=2.9)[0].max() == 2.9
    with pytest.raises(hs.InputError, match=r"hazard ratio is -.*patient \d"):
        waits(curve, x, 20, horizon=3.5)


@pytest.mark.parametrize(("q", "p"), [(0, 0.5), (1.2, 0.01), (-2, 8), (0.4, 0)])
def test_generalised_f_times_have_the_survival_that_was_drawn(q, p):
    curve = hs.curve("genf", mu=X, sigma=0.1, Q=q, P=p)
    times, x, units = waits(curve, [-1.0, 0.5], replicates=200)
    plain = scalar.genf(0, 0.1, q, p) if p else scalar.gengamma(0, 0.1, q)
    assert_allclose([*map(plain.total, times / np.exp(x))], units, rtol=1e-8)


def test_waning_of_a_cox_curve_reaches_the_hazard_that_was_drawn():
    rng = np.random.default_rng(2)
    trial = pd.DataFrame({"x": rng.normal(size=80), "strategy": ["A", "B"] * 40, "d": 1})
    trial["t"] = rng.exponential(3 * np.exp(-trial["x"] + (trial["strategy"] == "B")))
    fit = hs.cox("Surv(t, d) ~ x + strategy", trial).fit()
    curve = fit.wane("A", 1, 4).splice(USUAL, at=5)
    times, x, units = waits(curve, np.linspace(-2, 2, 11), 10, strategies=("A", "B"))

    drops = np.sort(trial["t"])
    at_risk = np.exp(
        trial["x"] * fit.params["x"] + (trial["strategy"] == "B") * fit.params["strategy[T.B]"]
    )
    sizes = np.array([1 / at_risk[trial["t"] >= t].sum() for t in drops])
    sizes *= np.interp(drops, [1, 4], [np.exp(fit.params["strategy[T.B]"]), 1])

    def cumhaz(t, x):
        return np.exp(x * fit.params["x"]) * sizes[drops <= min(t, 5)].sum() + 0.1 * max(t - 5, 0)

    before, after = (np.array([*map(cumhaz, times + d, x)]) for d in (-1e-7, 1e-7))
    assert ((times > 1) & (times < 4)).sum() > 20
    assert (before <= units).all()
    assert (units <= after).all()


class Arch(hs.Family):
    """A cumulative hazard that turns down once time reaches the scale."""

    parameters = {"scale": "log"}
    location = "scale"

    def cumhaz(self, t, scale):
        return 2 * t / scale - (t / scale) ** 2


def test_a_users_family_is_still_checked_on_a_surface(steps):
    curve = hs.curve(Arch, scale=np.exp(hs.Normal(1, 0.1) * X)).hazard_ratio(1 + hs.time)
    times, x, units = waits(curve, np.linspace(4.7, 5.5, 9), 20, 100)
    s, ended = np.exp(x), times < 100
    found = 2 * times / s + times**2 * (1 / s - 1 / s**2) - 2 * times**3 / (3 * s**2)
    assert "surface" in steps
    assert_allclose(found[ended], units[ended], atol=1e-8)
    with pytest.raises(hs.InputError, match="falls to"):
        waits(curve, np.linspace(-1, 5.5, 9), 20, 100)


SCORE = hs.Normal(1, 0.1) * X


def bump(x):
    return 1 + np.exp(-(((x - 0.65) / 0.02) ** 2))


@pytest.mark.parametrize(
    ("rate", "plain"),
    [
        (np.maximum(SCORE / 100, 0.003), lambda x: np.maximum(x / 100, 0.003)),
        (hs.where(np.abs(SCORE - 0.65) < 0.04, 3, 1), lambda x: 1 + 2 * (np.abs(x - 0.65) < 0.04)),
        (bump(SCORE), bump),
    ],
)
def test_a_bend_or_a_narrow_band_in_a_score_is_no_surface(rate, plain):
    ratio = np.exp(0.3 * hs.time)
    as_ratio, as_rate = USUAL.hazard_ratio(10 * rate * ratio), hs.curve("exponential", rate=rate)
    for curve in (as_ratio, as_rate.hazard_ratio(ratio)):
        times, x, units = waits(curve, np.linspace(0, 1, 101), 2)
        assert_allclose(plain(x) * np.expm1(0.3 * times) / 0.3, units, atol=1e-7)


def test_a_ratio_that_is_negative_for_a_few_of_many_patients_is_refused():
    curve = hs.curve("lognormal", meanlog=SCORE, sdlog=1)
    with pytest.raises(hs.InputError, match=r"hazard ratio is -.*patient 0"):
        waits(curve.hazard_ratio((SCORE - 0.002) * (1 + hs.time)), np.linspace(0.001, 0.9, 30), 2)
