import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hesimstats as hs


def draws(x, n=4000, seed=1):
    return hs.evaluate(x, draws=n, seed=seed)["value"].to_numpy()


def wide(block, n=4000, seed=1):
    return hs.evaluate(block, draws=n, seed=seed).pivot(
        index="draw", columns="name", values="value"
    )


SDLOG = np.log(0.710 / 0.365) / (2 * 1.959963985)
CASES = [
    (hs.Beta(a=2, b=98), stats.beta(2, 98), 0.02),
    (hs.Beta(mean=0.8, se=0.02), stats.beta(319.2, 79.8), 0.8),
    (hs.Gamma(shape=3, scale=20), stats.gamma(3, scale=20), 60),
    (hs.Gamma(shape=30, rate=200), stats.gamma(30, scale=0.005), 0.15),
    (hs.Gamma(mean=2000, se=2000), stats.expon(scale=2000), 2000),
    (hs.LogNormal(meanlog=1, sdlog=0.5), stats.lognorm(0.5, scale=np.e), np.e),
    (hs.LogNormal(median=0.509, ci=(0.365, 0.710)), stats.lognorm(SDLOG, scale=0.509), 0.509),
    (hs.LogNormal(mean=3, se=4), stats.lognorm(np.sqrt(2 * np.log(5 / 3)), scale=1.8), 3),
    (hs.Normal(2, 3), stats.norm(2, 3), 2),
    (hs.Normal(1, ci=(1 - 1.959963985, 1 + 1.959963985)), stats.norm(1, 1), 1),
    (hs.Uniform(2, 6), stats.uniform(2, 4), 4),
]


@pytest.mark.parametrize(("parameter", "truth", "base"), CASES, ids=lambda x: repr(x)[:12])
def test_draws_base_and_limits_follow_the_distribution(parameter, truth, base):
    # Draws are by inversion, so one name and seed give the same percentiles for every family.
    np.testing.assert_allclose(
        draws(parameter), truth.ppf(draws(hs.Uniform(0, 1))), rtol=1e-7, atol=1e-8
    )
    row = hs.DecisionModel(["A"], qalys=parameter).parameters().iloc[0]
    assert row["base"] == pytest.approx(base)
    assert [row["lower"], row["upper"]] == pytest.approx(truth.ppf([0.025, 0.975]))


def test_streams_are_uniform_and_independent():
    a, b = (draws(hs.Uniform(0, 1, name=name), 20_000) for name in "ab")
    other_seed = draws(hs.Uniform(0, 1, name="a"), 20_000, seed=2)
    assert stats.kstest(a, "uniform").pvalue > 0.001
    assert np.abs(np.corrcoef([a, b, other_seed]) - np.eye(3)).max() < 0.03


@pytest.mark.parametrize(
    ("parameter", "value"),
    [
        (hs.Beta(mean=0.3, se=0), 0.3),
        (hs.Beta(mean=1, se=0), 1),
        (hs.Gamma(mean=0, se=5), 0),
        (hs.Gamma(mean=7, se=0), 7),
        (hs.LogNormal(mean=2, se=0), 2),
        (hs.Normal(4, 0), 4),
        (hs.Fixed(5, range=(1, 9)), 5),
    ],
)
def test_no_spread_is_a_constant(parameter, value):
    assert (draws(parameter, 10) == value).all()


@pytest.mark.parametrize(
    ("make", "facts"),
    [
        (lambda: hs.Normal(0, -1), ["se", "-1"]),
        (lambda: hs.Beta(mean=0.5, se=0.6), ["se", "0.6", "below 0.5"]),
        (lambda: hs.Beta(mean=80, se=2), ["mean", "80"]),
        (lambda: hs.Beta(mean=0.5, a=2), ["a=", "mean="]),
        (lambda: hs.Beta(a=1, b=1, base=2), ["base", "2"]),
        (lambda: hs.Gamma(mean=np.nan, se=1), ["mean", "nan"]),
        (lambda: hs.Gamma(mean=-5, se=1), ["-5", "-hs.Gamma"]),
        (lambda: hs.Gamma(shape=1, scale=1, rate=1), ["scale", "rate"]),
        (lambda: hs.LogNormal(median=2, ci=(0.5, 0.9)), ["median", "0.9"]),
        (lambda: hs.Uniform(3, 1), ["lower first"]),
        (lambda: hs.Normal(hs.Normal(0, 1), 1), ["plain number"]),
        (lambda: hs.Dirichlet({"a": 0, "b": 0}), ["above 0"]),
        (lambda: hs.Dirichlet({"a": -1, "b": 3}), ["negative"]),
        (lambda: hs.Dirichlet({"Well": 1})["Wel"], ["'Well'"]),
        (lambda: hs.MultiNormal({"a": 0, "b": 0}, [[1, 0.5], [0.2, 1]]), ["symmetric", "'a'"]),
        (lambda: hs.MultiNormal({"a": 0, "b": 0}, [[1, 2], [2, 1]]), ["semi-definite"]),
        (lambda: hs.MultiNormal({"a": 0, "b": 0}, [[1e-12, 2e-6], [2e-6, 1]]), ["semi-definite"]),
        (lambda: hs.MultiNormal({"a": 0}, [[np.nan]]), ["'a'", "finite"]),
        (lambda: hs.Empirical(pd.DataFrame({"x": [1, np.nan]})), ["'x'", "row 1"]),
        (lambda: draws(hs.Empirical({"x": [1, 2]})["x"], 3), ["3 draws", "only 2"]),
        (lambda: draws(hs.Normal(0, 1), 0), ["draws", "at least 1"]),
        (lambda: draws(hs.Normal(0, 1), 5, seed=-1), ["seed"]),
        (lambda: draws(hs.Normal(0, 1, name="x") + hs.Normal(0, 1, name="x")), ["'x'", "named"]),
    ],
)
def test_bad_parameters_are_refused(make, facts):
    with pytest.raises(hs.InputError) as refusal:
        make()
    for fact in facts:
        assert fact in str(refusal.value)


def test_one_object_is_one_parameter_even_after_pickling():
    p = hs.Normal(0, 1)
    for twin in (p, pickle.loads(pickle.dumps(p)), copy.deepcopy(p)):
        assert not draws(p - twin, 20).any()
    assert draws(p - hs.Normal(0, 1), 20).all()


def test_dirichlet_has_beta_margins():
    shares = wide(hs.Dirichlet({"a": 2, "b": 5, "c": 3}))
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    assert stats.kstest(shares["a"], stats.beta(2, 8).cdf).pvalue > 0.001


def test_dirichlet_survives_tiny_counts_and_keeps_zeros():
    shares = wide(hs.Dirichlet({"a": 0.001, "b": 0.003, "c": 0}))
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    assert (shares["c"] == 0).all()
    assert shares["a"].mean() == pytest.approx(0.25, abs=0.03)


def test_a_labelled_covariance_is_matched_by_name():
    cov = pd.DataFrame([[9.0, 2.4], [2.4, 1.0]], ["b", "a"], ["b", "a"])
    sample = wide(hs.MultiNormal({"a": 1, "b": -1}, cov), 20_000)
    np.testing.assert_allclose(sample.cov(), [[1, 2.4], [2.4, 9]], rtol=0.04)
    np.testing.assert_allclose(sample.mean(), [1, -1], atol=0.08)


def test_a_singular_covariance_is_fine():
    cov = [[1, 2, 0], [2, 4, 0], [0, 0, 0]]
    sample = wide(hs.MultiNormal({"a": 0, "b": 0, "c": 7}, cov))
    np.testing.assert_allclose(sample["b"], 2 * sample["a"], atol=1e-12)
    assert sample["a"].std() == pytest.approx(1, abs=0.05)
    assert (sample["c"] == 7).all()


@given(st.integers(1, 40), st.integers(0, 2**64 - 1))
def test_the_first_draws_are_a_shorter_run_whatever_else_is_drawn(n, seed):
    parts = [
        hs.Gamma(mean=1, se=1, name="g"),
        hs.Dirichlet({"a": 1, "b": 2}, name="d")["a"],
        hs.MultiNormal({"x": 0, "y": 0}, [[1, 0.5], [0.5, 1]], name="m")["y"],
    ]
    short = hs.DecisionModel(["A"], qalys=parts).simulate(n, seed).parameters
    long = hs.DecisionModel(["A"], qalys=[hs.Normal(0, 1), *parts]).simulate(50, seed).parameters
    pd.testing.assert_frame_equal(short, long.loc[: n - 1, short.columns], check_exact=True)


@pytest.mark.parametrize("kind", [hs.Beta, hs.Gamma, hs.LogNormal])
def test_bare_numbers_are_told_the_keywords(kind):
    with pytest.raises(TypeError, match=r"Name them: .*\(mean=, se=\)"):
        kind(2, 3)
