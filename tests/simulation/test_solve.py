import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import hesimstats as hs

RHO = 0.04
DISCOUNT = hs.Discount(RHO, compounding="continuous")


def rate(value):
    return hs.curve("exponential", rate=value)


def model(transitions, **arguments):
    return hs.IndividualModel(
        transitions, **{"strategies": ["A"], "discount": DISCOUNT} | arguments
    )


def probs(outcomes):
    return outcomes.state_probs().pivot(index="time", columns="state", values="prob")


def annuity(start, stop, force=RHO):
    return (np.exp(-force * start) - np.exp(-force * stop)) / force


def test_a_reversible_markov_model_is_the_matrix_exponential():
    q = np.array([[-0.5, 0.4, 0.1], [1.0, -1.3, 0.3], [0, 0, 0]])
    moves = {"A": {"B": rate(0.4), "D": rate(0.1)}, "B": {"A": rate(1.0), "D": rate(0.3)}}
    times = [0, 0.7, 3, 10]
    counts = {"falls": hs.once(1, entering="B")}
    solved = model(moves, horizon=10, utility={"A": 1, "B": 0.5}, outcomes=counts).solve(
        times=times
    )
    assert_allclose(probs(solved), [linalg.expm(q * t)[0] for t in times], atol=2e-6)
    shifted = q - RHO * np.eye(3)
    stay = np.linalg.solve(shifted, linalg.expm(10 * shifted) - np.eye(3))[0]
    assert solved.totals()["qalys"].item() == pytest.approx(stay @ [1, 0.5, 0], rel=1e-6)
    years_in_a = solved.by_state(discounted=False)["life_years"][0]
    assert solved.totals()["falls"].item() == pytest.approx(0.4 * years_in_a, rel=1e-6)


@pytest.mark.parametrize("shape", [0.5, 1, 2.5])
def test_clock_reset_stays_convolve(shape):
    first, second = stats.weibull_min(shape, scale=2), stats.lognorm(0.6, scale=3)
    moves = {
        "A": {"B": hs.curve("weibull", shape=shape, scale=2)},
        "B": {"D": hs.curve("lognormal", meanlog=np.log(3), sdlog=0.6, clock="reset")},
    }
    solved = model(moves, discount=0).solve(times=[1, 4])
    inside = [
        integrate.quad(lambda s, t=t: first.pdf(s) * second.sf(t - s), 0, t)[0] for t in (1, 4)
    ]
    assert_allclose(probs(solved)["B"], inside, atol=1e-4)
    assert_allclose(solved.by_state()["life_years"][:2], [first.mean(), second.mean()], rtol=1e-4)


def test_fixed_waits_and_the_values_that_hang_on_them_are_exact():
    moves = {"A": {"B": hs.after(2)}, "B": {"D": hs.curve("exponential", rate=0)}}
    costs = {
        "Arrival": hs.once(hs.steps(hs.time, {0: 1, 2: 100}), entering="B"),
        "First year": {"B": hs.steps(hs.time_in_state, {0: 10, 1: 0})},
        "Check": hs.once(7, at=[0, 2.5]),
    }
    solved = model(moves, horizon=5, costs=costs).solve(times=[0, 1.5, 2, 5])
    assert_allclose(probs(solved)["B"], [0, 0, 1, 1], atol=1e-9)
    expected = [100 * np.exp(-2 * RHO), 10 * annuity(2, 3), 7 + 7 * np.exp(-2.5 * RHO)]
    assert_allclose(solved.totals().loc[0, list(costs)].astype(float), expected, rtol=1e-7)
    assert_allclose(solved.by_time()["Arrival"], [0, 0, expected[0]], atol=1e-7)


def test_a_wait_after_a_random_entry_holds_the_last_years_arrivals():
    moves = {"A": {"B": rate(0.5)}, "B": {"D": hs.after(1)}}
    times = np.array([0.5, 1, 3])
    expected = np.exp(-0.5 * np.maximum(times - 1, 0)) - np.exp(-0.5 * times)
    assert_allclose(probs(model(moves, horizon=6).solve(times=times))["B"], expected, atol=2e-6)


def test_max_age_ends_each_life_with_a_death():
    patients = pd.DataFrame({"age": [90.3, 97.1], "w": [3, 1]})
    costs = {"Funeral": hs.once(1, entering="D")}
    aged = model({"A": {"D": rate(0.1)}}, patients=patients, weights="w", max_age=100, costs=costs)
    solved = aged.solve(times=[2, 5, 12])
    left, weights = 100 - patients["age"].to_numpy(), np.array([0.75, 0.25])
    years = annuity(0, left, 0.1 + RHO)
    assert solved.totals()["life_years"].item() == pytest.approx(weights @ years, rel=1e-5)
    paid = 0.1 * years + np.exp(-(0.1 + RHO) * left)
    assert solved.totals()["Funeral"].item() == pytest.approx(weights @ paid, rel=1e-5)
    assert_allclose(probs(solved)["A"], [np.exp(-0.2), 0.75 * np.exp(-0.5), 0], atol=1e-5)
    assert_allclose(solved.by_time()["cost"].sum(), solved.totals()["cost"], rtol=1e-12)


def test_time_on_treatment_is_capped_by_survival_and_a_stopping_rule():
    costs = {
        "Short": hs.during(rate(0.5), 1, until=2),
        "Long": hs.during(rate(0.01), 1),
        "Doses": hs.during(rate(0.5), hs.once(1, at=[0, 1, 2]), until=2),
    }
    totals = model({"A": {"D": rate(0.2)}}, horizon=10, costs=costs).solve().totals()
    expected = [annuity(0, 2, 0.5 + RHO), annuity(0, 10, 0.2 + RHO), 1 + np.exp(-0.5 - RHO)]
    assert_allclose(totals.loc[0, list(costs)].astype(float), expected, rtol=1e-5)


@pytest.mark.parametrize("step", [0.25, 0.05])
def test_the_error_estimate_covers_the_error(step):
    life = stats.weibull_min(0.7, scale=3)
    moves = {
        "A": {"B": rate(1)},
        "B": {"D": hs.curve("weibull", shape=0.7, scale=3, clock="reset")},
    }
    solved = model(moves, horizon=8, discount=0).solve(step=step)
    exact = 1 - np.exp(-8) + integrate.quad(lambda u: life.sf(u) * (1 - np.exp(u - 8)), 0, 8)[0]
    assert (
        abs(solved.totals()["life_years"].item() - exact)
        <= solved.error["life_years"].item()
        < 0.01
    )


def test_draws_repeat_for_any_threads_and_identical_strategies_tie():
    moves = {"A": {"D": hs.curve("weibull", shape=1.5, scale=hs.Gamma(mean=5, se=1, name="scale"))}}
    uncertain = model(moves, strategies=["A", "B"], discount=0)
    one, seven = (uncertain.solve(n, seed=1, threads=t) for n, t in ((12, 1), (40, 7)))
    pd.testing.assert_frame_equal(one.totals(), seven.totals().head(24), check_exact=True)
    years = seven.totals()["life_years"].to_numpy().reshape(-1, 2)
    assert (years[:, 0] == years[:, 1]).all()
    assert_allclose(
        years[:, 0], stats.weibull_min(1.5).mean() * seven.parameters["scale"], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("make", "facts"),
    [
        (
            lambda: model({"A": {"D": rate(hs.visits("A"))}}, horizon=1).solve(),
            ["hs.visits", "'A'", "simulate"],
        ),
        (lambda: model({"A": {"D": rate(0)}}).solve(), ["never die", "horizon"]),
        (lambda: model({"A": {"D": rate(1)}}, horizon=1).solve(step=0), ["step", "above 0"]),
        (lambda: model({"A": {"D": rate(1)}}, horizon=1).solve(step=1e-12), ["GB", "step"]),
        (
            lambda: model({"A": {"B": hs.after(0)}, "B": {"A": hs.after(0)}}, horizon=1).solve(),
            ["no time"],
        ),
    ],
)
def test_what_solve_cannot_hold_is_refused(make, facts):
    with pytest.raises(hs.InputError) as refusal:
        make()
    for fact in facts:
        assert fact in str(refusal.value)


SIZES, CLOCKS = st.floats(1.5, 8), st.sampled_from(["reset", "forward"])
CURVES = st.one_of(
    st.builds(rate, st.floats(0.05, 0.8)),
    st.builds(
        hs.curve,
        st.sampled_from(["weibull", "loglogistic"]),
        shape=st.floats(0.7, 2.5),
        scale=SIZES,
        clock=CLOCKS,
    ),
    st.builds(
        hs.curve,
        st.just("gompertz"),
        shape=st.floats(-0.3, 0.2),
        rate=st.floats(0.05, 0.4),
        clock=CLOCKS,
    ),
    st.builds(lambda r: rate(r * np.exp(0.1 * hs.entry_time)), st.floats(0.05, 0.4)),
    st.builds(
        lambda r: rate(r).hazard_ratio(hs.steps(hs.time_in_state, {0: 3, 1: 1})),
        st.floats(0.05, 0.4),
    ),
    st.builds(hs.after, st.sampled_from([0.75, 1.5, 2.25])),
)


@settings(max_examples=15)
@given(st.lists(CURVES, min_size=6, max_size=6), st.floats(0, 1))
def test_simulate_agrees_on_random_models(curves, share):
    a, b, c, d, e, f = curves
    random = model(
        {"A": {"B": a, "D": b}, "B": {"A": c, "C": d, "D": e}, "C": {"D": f}},
        patients=pd.DataFrame({"age": [60.4, 73.3]}),
        max_age=80,
        horizon=10,
        start={"A": share, "B": hs.REST},
        utility={
            "A": 0.9 - 0.02 * hs.time,
            "B": hs.steps(hs.time_in_state, {0: 0.3, 0.5: 0.7}),
            "C": 0.4,
        },
        costs={
            "Old": hs.steps(hs.column("age") + hs.time, {0: 0.5, 65: 1}),
            "Moves": [hs.once(1 + hs.time_in_state, leaving="B"), hs.once(2, entering="D")],
            "Late": {"B": 0.2 * hs.entry_time, "A": hs.once(3, at=[1.1, 4.1])},
        },
    )
    times = [0, 1.1, 4.9, 8.3]
    solved, simulated = (
        random.solve(times=times, step=1 / 32),
        random.simulate(30, seed=1, times=times, replicates=1500),
    )
    for table, keys in (
        ("by_state", ["state"]),
        ("by_time", ["time"]),
        ("state_probs", ["state", "time"]),
    ):
        exact, noisy = (
            getattr(x, table)().drop(columns=["draw", "strategy"]).groupby(keys, observed=True)
            for x in (solved, simulated)
        )
        assert ((noisy.mean() - exact.mean()).abs() <= 6 * noisy.sem() + 2e-3).all(axis=None), table
