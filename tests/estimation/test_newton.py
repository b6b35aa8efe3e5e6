import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import hesimstats as hs
from hesimstats.estimation.core.newton import maximize, refine_many, standardizer


def rosenbrock(x):
    return -optimize.rosen(x), -optimize.rosen_der(x), -optimize.rosen_hess(x)


def poisson(counts):
    def objective(x):
        return np.sum(counts * x - np.exp(x)), counts - np.exp(x), -np.diag(np.exp(x))

    return objective


@given(st.lists(st.floats(-5, 5), min_size=2, max_size=2))
def test_a_curved_valley_is_followed_to_its_end(start):
    optimum = maximize(rosenbrock, np.array(start))
    assert optimum.converged
    assert optimum.params == pytest.approx([1, 1], abs=1e-8)
    curvature = optimize.rosen_hess(np.ones(2))
    assert optimum.covariance == pytest.approx(np.linalg.inv(curvature), rel=1e-3)


def test_a_saddle_is_left():
    def objective(x):
        a, b = x
        hessian = np.diag([-2.0, 4 - 12 * b**2])
        return -(a**2) - (b**2 - 1) ** 2, np.array([-2 * a, 4 * b - 4 * b**3]), hessian

    assert np.abs(maximize(objective, np.zeros(2)).params) == pytest.approx([0, 1], abs=1e-9)


def test_steps_outside_the_domain_are_retried():
    optimum = maximize(lambda x: (np.log(x[0]) - 50 * x[0], 1 / x - 50, -np.diag(x**-2)), [1.0])
    assert optimum.params == pytest.approx([0.02])


def test_a_runaway_parameter_is_named_and_no_other():
    optimum = maximize(poisson(np.array([3.0, 0.0])), np.zeros(2))
    assert optimum.status == "edge"
    assert optimum.params[0] == pytest.approx(np.log(3))
    with pytest.warns(hs.ConvergenceWarning, match="in 'empty':"):
        optimum.report(["full", "empty"])


def test_a_flat_direction_names_the_parameters_on_the_reported_scale():
    def objective(x):
        return -(x[0] ** 2), np.array([-2 * x[0], 0, 0]) - [0, 0, x[2]], np.diag([-2.0, 0, -1])

    transform = np.array([[1, 1e3, 0], [0, -1e-3, 0], [0, 0, 1]])
    optimum = maximize(objective, np.array([1.0, 1, 0]), transform=transform)
    assert optimum.blamed(["a", "b", "c"]) == ("a", "b")


def test_rounding_that_looks_like_curvature_is_seen_through():
    optimum = maximize(lambda x: (0.0, np.zeros(1), np.array([[-0.01]])), np.zeros(1))
    assert optimum.status == "edge"


@pytest.mark.parametrize(
    ("objective", "steps"),
    [
        (lambda x: (x[0], np.array([1.0, 0]), np.zeros((2, 2))), 200),
        (lambda x: (np.nan, x, np.eye(2)), 200),
        (rosenbrock, 3),
    ],
)
def test_an_unfinished_search_is_an_error(objective, steps):
    optimum = maximize(objective, np.array([-2.0, 3.0]), max_steps=steps)
    with pytest.raises(hs.ConvergenceError, match="did not settle"):
        optimum.report(["a", "b"])


def test_many_at_once_leaves_the_doubtful_ones():
    counts = np.array([[8.0], [12.0], [0.0]])

    def objectives(x, which):
        x = np.broadcast_to(x, (which.size, 1))
        mean = np.exp(x)
        return (counts[which] * x - mean)[:, 0], counts[which] - mean, -mean[:, :, None]

    found = refine_many(objectives, np.log([10.0]), 3)
    assert np.exp(found[:2, 0]) == pytest.approx([8, 12], rel=1e-5)
    assert np.isnan(found[2, 0])


def test_standardised_columns_are_orthogonal_and_at_most_one():
    age = np.random.default_rng(1).normal(50, 5, 200)
    matrix = np.column_stack([np.ones(200), 1000 * age, age**2])
    columns = matrix @ standardizer(matrix)
    assert np.abs(columns).max(axis=0) == pytest.approx(1)
    assert np.triu(columns.T @ columns, 1) == pytest.approx(0, abs=1e-9)


def test_curvature_that_is_only_rounding_does_not_pass_for_a_maximum():
    def level(x):  # The values ignore x[1], but differences of their rounding show a steep peak.
        return -20 * x[0] ** 2, np.array([-40 * x[0], 3e-4]), -np.diag([40.0, 360.0])

    optimum = maximize(level, np.array([0.1, 0.0]))
    assert optimum.status == "edge"
    assert optimum.blamed(["firm", "level"]) == ("level",)


def test_the_bend_of_a_level_ridge_does_not_pass_for_a_maximum():
    def ridge(x):  # Level along x[1] = x[0]**2, and curved along any straight line just beside it.
        gap, across = x[1] - x[0] ** 2, np.array([-2 * x[0], 1.0])
        hessian = -1e6 * (np.outer(across, across) - np.diag([2 * gap, 0.0]))
        return -5e5 * gap**2, -1e6 * gap * across, hessian

    optimum = maximize(ridge, np.array([0.0, -2e-7]), max_steps=0)
    assert optimum.status == "edge"
    assert optimum.blamed(["along", "across"]) == ("along",)
