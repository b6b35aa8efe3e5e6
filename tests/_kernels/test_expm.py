import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hesimstats._kernels.expm import fill_probabilities


def exponential(q):
    """Return expm of the matrix with these off-diagonal entries."""
    origin, destination = np.nonzero(~np.eye(len(q), dtype=bool))
    rates, out = np.array([q[origin, destination]], float), np.empty((1, *q.shape))
    rates.flags.writeable = False
    assert fill_probabilities(rates, origin.copy(), destination.copy(), out) == -1
    return out[0]


def in_many_digits(q):
    with mpmath.workdps(80):
        matrix = mpmath.matrix(q.tolist())
        for i in range(len(q)):
            matrix[i, i] = -mpmath.fsum(q[i, j] for j in range(len(q)) if j != i)
        return np.array(mpmath.expm(matrix).tolist(), dtype=float)


@given(st.integers(2, 5), st.integers(0, 10**6))
def test_every_entry_is_accurate_with_rates_from_1e_minus_8_to_1e8(states, seed):
    rng = np.random.default_rng(seed)
    q = 10 ** rng.uniform(-8, 8, (states, states)) * (rng.random((states, states)) < 0.6)
    found = exponential(q)
    assert (found >= 0).all()
    np.testing.assert_allclose(found.sum(axis=1), 1, rtol=1e-15)
    np.testing.assert_allclose(found, in_many_digits(q), rtol=1e-12, atol=1e-40)


@pytest.mark.parametrize("rate", [1e-6, 0.3, 7.0, 60.0])
def test_a_chain_of_equal_rates_is_poisson_though_its_matrix_is_defective(rate):
    found = exponential(np.eye(12, k=1) * rate)
    expected = [*stats.poisson.pmf(np.arange(11), rate), stats.poisson.sf(10, rate)]
    np.testing.assert_allclose(found[0], expected, rtol=1e-12)
    assert (np.tril(found, -1) == 0).all()


def test_no_rates_give_the_identity_and_vast_ones_the_long_run():
    assert (exponential(np.zeros((3, 3))) == np.eye(3)).all()
    np.testing.assert_allclose(exponential(np.array([[0, 3e300], [1e300, 0]])), [[0.25, 0.75]] * 2)


@pytest.mark.parametrize("bad", [-1e-300, np.nan, np.inf])
def test_a_bad_rate_is_reported_by_position(bad):
    rates = np.array([[1.0], [2.0], [bad], [bad]])
    assert fill_probabilities(rates, np.array([0]), np.array([1]), np.empty((4, 2, 2))) == 2


@pytest.mark.parametrize(("destination", "shape"), [(2, (1, 2, 2)), (0, (1, 2, 2)), (1, (2, 2, 2))])
def test_shapes_are_checked(destination, shape):
    with pytest.raises(ValueError, match=r"move|out"):
        fill_probabilities(np.ones((1, 1)), np.array([0]), np.array([destination]), np.empty(shape))
