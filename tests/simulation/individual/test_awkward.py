"""Ties, instant moves, backgrounds and long tails, by both simulation and integration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import hesimstats as hs

TABLE = hs.life_table({"age": range(60, 75), "all": np.linspace(0.05, 0.5, 15)}, open_ended=False)


def exponential(rate):
    return hs.curve("exponential", rate=rate)


def model(transitions, **settings):
    return hs.IndividualModel(transitions, ["S"], **({"discount": 0} | settings))


def share(outcomes, state):
    return outcomes.state_probs().query("state == @state")["prob"].to_numpy()


@pytest.fixture(params=["simulate", "solve"])
def run(request):
    def either(built, times=None):
        if request.param == "solve":
            return built.solve(times=times, step=0.025)
        return built.simulate(times=times, replicates=10)

    return either


def test_a_tie_that_rounding_breaks_goes_to_the_first_listed(run):
    exits = {"First": hs.after(0.2), "Second": hs.after(0.3, clock="forward")}
    outcomes = run(model({"A": {"B": hs.after(0.1)}, "B": exits}, horizon=1), [1])
    assert_allclose(share(outcomes, "First"), 1)


@pytest.mark.parametrize(("age", "wait"), [(69.7, 0.3), (68, 2), (69.1, 0.9)])
def test_a_move_at_max_age_still_happens(run, age, wait):
    transitions = {"A": {"Other": hs.after(wait), "Dead": exponential(0)}}
    built = model(transitions, patients={"age": [age]}, max_age=70, death="Dead")
    assert_allclose(share(run(built, [wait]), "Other"), 1)


def test_max_age_is_reached_despite_rounding(run):
    settings = {"patients": {"age": [64.1]}, "max_age": 100, "horizon": 35.9}
    built = model({"A": {"Dead": exponential(0)}}, costs=hs.once(1, entering="Dead"), **settings)
    outcomes = run(built, [35.9])
    assert_allclose([*share(outcomes, "Dead"), *outcomes.totals()["cost"]], 1)


def test_nobody_is_seen_in_a_state_with_no_wait(run):
    transitions = {"A": {"B": hs.after(0)}, "B": {"C": hs.after(1)}, "C": {"Dead": hs.after(0)}}
    outcomes = run(model(transitions, horizon=2, costs=hs.once(1, at=[0, 1])), [0, 1])
    assert_allclose([share(outcomes, s) for s in ("B", "Dead")], np.eye(2), atol=1e-9)
    assert_allclose(outcomes.totals()["cost"], 1)


def test_an_amount_to_those_in_a_dead_state(run):
    costs = {"Dead": hs.once(hs.time, at=[0.5, 1, 3, 4])}
    settings = {"patients": {"age": [60, 62.5]}, "max_age": 63, "horizon": 4}
    built = model({"A": {"Dead": hs.after(1)}}, costs={"Paid": costs}, **settings)
    assert_allclose(run(built).totals()["cost"], (8 + 8.5) / 2)


def test_drops_that_tie_go_to_the_first_listed_when_solved():
    curve = hs.kaplan_meier("Surv(t, died) ~ 1", pd.DataFrame({"t": [1, 1, 2, 3], "died": 1}))
    costs = hs.once(hs.steps(hs.time, {0: 0, 1: 1}), entering="First")
    built = model({"A": {"First": curve, "Second": curve}}, horizon=3, costs=costs)
    expected = 1 / 2 + 1 / 4 * 1 / 2 + 1 / 16
    assert_allclose(built.solve(step=0.05).totals()["cost"], expected, rtol=1e-6)


@pytest.mark.parametrize("clock", ["reset", "forward"])
@pytest.mark.parametrize("verb", ["floor", "plus"])
def test_times_follow_a_curve_with_a_background(verb, clock):
    own = hs.curve("lognormal", meanlog=1.5, sdlog=1, clock=clock)
    curve = getattr(own, verb)(TABLE.curve(age=60.4))
    built = model({"A": {"B": hs.after(2)}, "B": {"Dead": curve}})
    times = np.array([2.5, 4, 7, 12, 15])
    t = np.linspace(2, 12, 100_001)[1:] - 5e-5
    since, lognormal = t - 2 * (clock == "reset"), stats.lognorm(1, scale=np.exp(1.5))
    background = -np.log1p(-np.linspace(0.05, 0.5, 15))[(t + 0.4).astype(int)]
    combine = np.maximum if verb == "floor" else np.add
    hazard = combine(lognormal.pdf(since) / lognormal.sf(since), background)
    expected = [*np.interp(times[:-1], t, np.exp(-np.cumsum(hazard) * 1e-4)), 0]
    assert_allclose(share(built.simulate(times=times), "B"), expected, atol=0.005)


def test_a_floor_that_never_binds_changes_no_path():
    curves = exponential(2), exponential(2).floor(TABLE.curve(age=60))
    paths = [
        model({"A": {"Dead": curve}}, horizon=9).simulate(keep_paths=True, replicates=500).paths
        for curve in curves
    ]
    pd.testing.assert_frame_equal(*paths, check_exact=True)


def test_a_long_tail_does_not_coarsen_the_first_years():
    curve = hs.curve("lognormal", meanlog=1, sdlog=1.5)
    solved = model({"A": {"Dead": curve}}, discount=0.05).solve(times=[1, 3, 200])
    survival = stats.lognorm(1.5, scale=np.e).sf
    assert_allclose(share(solved, "A"), survival([1, 3, 200]), atol=1e-5)
    discounted = integrate.quad(lambda t: survival(t) * 1.05**-t, 0, np.inf)[0]
    assert_allclose(solved.totals()["life_years"], discounted, rtol=1e-5)
    assert_allclose(solved.totals(discounted=False)["life_years"], np.exp(2.125), rtol=1e-4)


def test_a_tail_that_cannot_be_followed_is_reported():
    built = model({"A": {"Dead": hs.curve("loglogistic", shape=1.2, scale=2)}}, discount=0.05)
    with pytest.warns(hs.ModelWarning, match="cut short"):
        built.solve()
    with pytest.warns(hs.ModelWarning, match="'A'.*erratic"):
        built.simulate(replicates=10)


def test_a_tail_that_is_a_power_of_time_is_followed_to_its_end():
    built = model({"A": {"Dead": hs.curve("loglogistic", shape=1.5, scale=3)}})
    mean = 3 * (np.pi / 1.5) / np.sin(np.pi / 1.5)
    assert_allclose(built.solve().totals()["life_years"], mean, rtol=5e-5)
    assert_allclose(built.simulate().totals()["life_years"], mean, rtol=0.1)


def test_a_low_rate_is_no_heavy_tail():
    outcomes = model({"A": {"Dead": exponential(1e-3)}}).simulate()
    assert_allclose(outcomes.totals()["life_years"], 1000, rtol=0.01)


def test_smooth_utility_with_history_is_split_over_time():
    transitions = {"A": {"B": hs.after(1)}, "B": {"A": hs.after(0.5)}}
    utility = np.exp(-hs.time) * 0.5 ** hs.visits("B")
    outcomes = model(transitions, utility=utility, horizon=3).simulate(times=[2], replicates=50)
    gaps = -np.diff(np.exp(-np.array([0, 1, 2, 2.5, 3]))) * [1, 0.5, 0.5, 0.25]
    assert_allclose(outcomes.by_time()["qalys"], [gaps[:2].sum(), gaps[2:].sum()], rtol=1e-7)


@pytest.mark.parametrize("run", ["general", "solve"], indirect=True)
def test_a_floor_keeps_the_deaths_where_one_sex_runs_out_of_table(run):
    table = hs.life_table({"age": [60, 61, 62], "male": [0, 1, 1], "female": [0, 0, 0]})
    mixed = table.curve(age=60, sex={"male": 1 - 1e-6, "female": 1e-6})
    built = model({"A": {"Dead": exponential(0).floor(mixed)}}, horizon=2)
    assert_allclose(share(run(built, [0.5, 1.5]), "A"), [1, 0], atol=1e-5)


def test_a_hazard_that_crosses_its_floor_a_moment_after_entry():
    # The hazard 0.3 * t**0.004 reaches 0.06 at a time of 1e-175.
    own = hs.curve("weibull_nma", a0=np.log(0.3), a1=0.004, clock="reset")
    floored = own.floor(exponential(0.06)).hazard_ratio(0.8)
    stops = [
        model({"A": {"Dead": curve}}).simulate(1, 1, replicates=20, keep_paths=True).paths["stop"]
        for curve in (floored, own.hazard_ratio(0.8))
    ]
    assert_allclose(*stops, rtol=1e-7)


@pytest.mark.parametrize("shape", [0.3, 1.5])
def test_a_clock_whose_pace_changes_keeps_its_digits_near_time_0(shape):
    times = 10.0 ** np.arange(-30, 1, 5)
    slowed = hs.curve("weibull", shape=shape, scale=1).time_ratio(np.exp(0.8 * hs.time))
    found = hs.evaluate(slowed.cumhaz(hs.time), times=times)["value"]
    assert_allclose(found, (-np.expm1(-0.8 * times) / 0.8) ** shape, rtol=1e-8)
