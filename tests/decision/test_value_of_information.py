"""Cases whose values are exact: normal and linear, beta-binomial, and three tied strategies."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hesimstats as hs

DRAWS = 20_000
WTP = 20_000


def normal_value(mean, sd):
    """Return the value of learning a normal incremental net benefit."""
    z = abs(mean) / sd if sd else np.inf
    return sd * stats.norm.pdf(z) - abs(mean) * stats.norm.sf(z)


def assert_near(result, column, exact, evpi):
    error = np.abs(result.frame[column] - exact)
    assert (error <= 4 * result.frame["se"] + 0.02 * evpi).all(), result.frame.assign(exact=exact)
    assert (result.frame["se"] < 0.03 * evpi).all()


def linear_case(totals, correlation=0.0, draws=DRAWS, seed=1):
    a, b, k, z = np.random.default_rng(seed).standard_normal((4, draws))
    c = correlation * a + np.sqrt(1 - correlation**2) * b
    x = pd.DataFrame({"q": 0.2 + 0.1 * a, "c": 2500 + 1000 * c, "k": 1000 + 500 * k, "z": z})
    return totals(Old=(0, 0), New=(x["c"] + x["k"], x["q"])), x


@pytest.mark.parametrize(
    ("correlation", "variances"),
    [
        (0, {"q": 4, "c": 1, "k": 0.25, "qc": 5, "ck": 1.25, "z": 0, "qckz": 5.25}),
        (0.5, {"q": 2.25, "c": 0, "k": 0.25, "qc": 3, "qckz": 3.25}),
    ],
)
def test_normal_linear_evppi(totals, correlation, variances):
    frame, x = linear_case(totals, correlation)
    result = hs.evppi(frame, {label: list(label) for label in variances}, WTP, parameters=x)
    exact = [normal_value(500, 1000 * np.sqrt(variance)) for variance in variances.values()]
    assert list(result.frame["of"]) == list(variances)
    assert_near(result, "evppi", exact, exact[-1])
    assert (result.frame["evppi"] <= result.frame["evpi"]).all()


def test_normal_evsi_and_the_best_sample_size(totals):
    frame, x = linear_case(totals)
    people = hs.beneficiaries(1000, years=10, discount=0.035)
    assert people == pytest.approx(8607.686509)
    n = np.array([0, 10, 25, 100, 185, 400, 1000])
    result = hs.evsi(
        frame, hs.normal_study("q", sd=0.5), n, WTP, 1, people, cost=(5e5, 2000), parameters=x
    )
    exact = [normal_value(500, 2000 * np.sqrt(size / (size + 25))) for size in n]
    assert_near(result, "evsi", exact, 685.77)
    best = result.best().iloc[0]
    assert best["n"] == 185
    assert best["enbs"] == pytest.approx(3651585.648, abs=4 * people * best["se"])
    assert result.plot().lines[0].get_ydata() == pytest.approx(result.frame["enbs"])


def test_beta_binomial(totals):
    rng = np.random.default_rng(1)
    x = pd.DataFrame({"p": rng.beta(4, 6, DRAWS), "v": rng.gamma(25, 400, DRAWS)})
    frame = totals(Old=(0, 0), New=(3500, x["p"] * x["v"]))
    partial = hs.evppi(frame, {"p": "p", "v": "v", "both": ["p", "v"]}, 1, parameters=x)
    assert_near(partial, "evppi", [374.8516, 117.4709, 436.2637], 436.26)
    sizes = [1, 5, 10, 50, 200, 1000]
    exact = [
        stats.betabinom(n, 4, 6).expect(
            lambda r, n=n: np.maximum(0, 1e4 * (4 + r) / (10 + n) - 3500)
        )
        - 500
        for n in sizes
    ]
    assert_near(hs.evsi(frame, hs.binary_study("p"), sizes, 1, 1, parameters=x), "evsi", exact, 436)


def test_three_tied_strategies_and_a_study_of_ones_own(totals):
    x = pd.DataFrame(np.random.default_rng(1).normal(0, 1000, (DRAWS, 3)), columns=list("abc"))
    frame = totals(A=(0, x["a"]), B=(0, x["b"]), C=(0, x["c"]))
    partial = hs.evppi(frame, {"one": "a", "two": ["a", "b"]}, 1, parameters=x)
    assert_near(partial, "evppi", [398.9423, 681.0371], 846.28)
    n = np.array([4, 16, 144])
    sample = hs.evsi(frame, lambda d, n, rng: rng.normal(d, 4000 / n**0.5), n, 1, 1, parameters=x)
    assert_near(sample, "evsi", 846.2844 * np.sqrt(n / (n + 16)), 846.28)


def test_an_unused_parameter_adds_nothing(totals):
    x = pd.DataFrame(np.random.default_rng(2).standard_normal((DRAWS, 3)), columns=list("XYZ"))
    frame = totals(Old=(0, 0), New=(0, x["X"] + x["Y"]))
    result = hs.evppi(frame, {s: list(s) for s in ["X", "XZ", "XY", "Z"]}, 1000, parameters=x)
    assert_near(result, "evppi", [398.9, 398.9, 564.2, 0], 564.2)


@pytest.mark.parametrize(
    ("size", "signal"),
    [
        (1, lambda x: x[0] ** 2 - 1),
        (1, lambda x: np.sin(3 * x[0])),
        (2, lambda x: x[0] * x[1]),
        (3, lambda x: x[0] * x[1] * x[2]),
        (12, lambda x: x[0] * x[7] + x[3] ** 2 - 1),
        (12, lambda x: np.exp(x.sum(axis=0) / 4) - 1.5),
        (30, lambda x: 0.2 * x[0]),
    ],
)
def test_curves_and_interactions_are_found(totals, size, signal):
    rng = np.random.default_rng(size)
    x = rng.standard_normal((size, 8000))
    known = signal(x)
    frame = totals(Old=(0, 0), New=(rng.standard_normal(8000), known))
    members = pd.DataFrame(x.T, columns=[f"fit[{i}]" for i in range(size)])
    result = hs.evppi(frame, "fit", 1, parameters=members).frame.iloc[0]
    exact = known.clip(min=0).mean() - max(known.mean(), 0)
    assert result["evppi"] == pytest.approx(exact, abs=0.05 * result["evpi"])


def test_the_standard_error_matches_the_spread_between_runs(totals):
    cases = (linear_case(totals, draws=1000, seed=seed) for seed in range(60))
    runs = pd.concat([hs.evppi(frame, "c", WTP, parameters=x).frame for frame, x in cases])
    assert runs["se"].mean() == pytest.approx(runs["evppi"].std(), rel=0.2)


def test_ranking_and_plots(totals):
    frame, x = linear_case(totals, draws=4000)
    ranking = hs.evppi(frame, wtp=[WTP, 0], parameters=x.assign(fixed=1.0), population=10)
    assert list(ranking.frame["of"].unique()) == ["q", "c", "k", "z"]
    at_wtp = ranking.frame.query("wtp > 0")
    assert list(at_wtp["population_evppi"]) == list(10 * at_wtp["evppi"])
    assert [bar.get_width() for bar in ranking.plot(WTP).patches] == list(at_wtp["evppi"])
    assert len(ranking.plot().lines) == 5


def test_no_doubt_and_no_variation_are_worth_nothing(totals):
    frame, x = linear_case(totals, draws=100)
    assert hs.evppi(frame, "z", WTP, parameters=x.assign(z=3)).frame["evppi"][0] < 1e-9
    sure = totals(Old=(0, 0), New=(0, 1 + x["q"]))
    assert hs.evppi(sure, "q", WTP, parameters=x).frame["evppi"][0] == 0
    dear = hs.evsi(frame, hs.normal_study("q", 1), 9, WTP, 1, 10, cost=lambda n: 1e9, parameters=x)
    assert dear.best()["n"][0] == 0


def test_parameters_are_matched_to_draws_by_label(totals):
    frame, x = linear_case(totals, draws=200)
    expected = hs.evppi(frame, "q", WTP, parameters=x).frame
    from_one = frame.assign(draw=frame["draw"] + 1).sample(frac=1, random_state=1)
    for parameters in (x, x.assign(draw=x.index + 1).sample(frac=1, random_state=2)):
        pd.testing.assert_frame_equal(
            hs.evppi(from_one, "q", WTP, parameters=parameters).frame, expected
        )


def test_a_study_repeats_with_its_seed_and_cannot_spoil_the_draws(totals):
    frame, x = linear_case(totals, draws=200)

    def study(draws, n, rng):
        draws["q"] += rng.normal(0, 0.5 / n**0.5, len(draws))
        return draws["q"], draws["z"]

    both = hs.evsi(frame, study, [5, 50], WTP, parameters=x)
    alone = hs.evsi(frame, study, 50, WTP, both.seed, parameters=x)
    assert alone.frame["evsi"][0] == both.frame["evsi"][1] > 0


@pytest.mark.parametrize(
    ("call", "fact"),
    [
        (lambda f, x: hs.evppi(f, "Q", 1, parameters=x), "Did you mean 'q'"),
        (lambda f, x: hs.evppi(f, [], 1, parameters=x), "empty"),
        (lambda f, x: hs.evppi(f, "q", 1), "parameters="),
        (lambda f, x: hs.evppi(f, "q", 1, parameters=x[1:]), "lacks draw 0"),
        (lambda f, x: hs.evppi(f, "q", 1, parameters=x.assign(q=np.nan)), "nan in draw 0"),
        (lambda f, x: hs.evppi(f[f["draw"] == 0], "q", 1, parameters=x), "1 draw"),
        (lambda f, x: hs.evsi(f, lambda d, n, rng: d[1:], 5, 1, parameters=x), "49 rows"),
        (lambda f, x: hs.evsi(f, lambda d, n, rng: None, 5, 1, parameters=x), "0 rows"),
        (lambda f, x: hs.evsi(f, hs.binary_study("c"), 5, 1, parameters=x), "at most 1"),
        (lambda f, x: hs.evsi(f, hs.normal_study("q", 1), 2.5, 1, parameters=x), "whole"),
        (lambda f, x: hs.evsi(f, hs.normal_study("q", 1), 2, parameters=x, cost=(1, 1)), "popul"),
    ],
)
def test_refusals(totals, call, fact):
    with pytest.raises(hs.InputError, match=fact):
        call(*linear_case(totals, draws=50))


@pytest.mark.parametrize("slope", [0, 0.1])
def test_a_large_set_with_few_draws_is_not_overvalued(totals, slope):
    def run(seed):
        noise, *x = np.random.default_rng(seed).standard_normal((31, 1000))
        frame = totals(Old=(0, 0), New=(0, noise + slope * x[0]))
        return hs.evppi(frame, list(range(30)), 1, parameters=pd.DataFrame(np.transpose(x))).frame

    runs = pd.concat(map(run, range(30)))
    error = runs["evppi"] - normal_value(0, slope)
    assert abs(error.mean()) < 0.025  # Plain least squares gives 0.06 with no slope.
    assert (error.abs() < 2 * runs["se"]).mean() >= 0.85


def test_some_of_the_draws_take_their_own_parameters(totals):
    frame, x = linear_case(totals, draws=200)
    some = frame[frame["draw"] >= 100]
    pd.testing.assert_frame_equal(
        hs.evppi(some, "q", WTP, parameters=x.rename_axis("draw")).frame,
        hs.evppi(some, "q", WTP, parameters=x[100:]).frame,
    )


def test_a_study_that_reorders_the_draws_is_refused(totals):
    frame, x = linear_case(totals, draws=50)
    with pytest.raises(hs.InputError, match="another order"):
        hs.evsi(frame, lambda draws, n, rng: draws["q"].sort_values(), 5, WTP, parameters=x)
