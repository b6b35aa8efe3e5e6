"""The search of a sorted row, against NumPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from hesimstats.compiler.grid import on_arrays
from hesimstats.quantities.primitives import Search, Table


@pytest.mark.parametrize("inclusive", [False, True])
@given(
    first=st.sampled_from([0, -3.7, 0.1, 60, 1e5, 1e12]),
    spacing=st.sampled_from([1 / 12, 0.1, 1, 7e-5, 1e3]),
    count=st.sampled_from([1, 2, 3, 361, 32_765, 40_000]),
    jitter=st.sampled_from([0, 1e-6, 1e-5, 0.4]),
)
def test_counts_on_and_beside_the_entries_of_even_and_uneven_rows(
    inclusive, first, spacing, count, jitter
):
    rng = np.random.default_rng(count)
    row = np.sort(first + spacing * (np.arange(count) + jitter * rng.uniform(-1, 1, count)))
    beside = [np.nextafter(row, np.inf), np.nextafter(row, -np.inf)]
    beside += [row + spacing * step for step in (-1, -2e-5, -1e-5, 1e-5, 2e-5, 0.5, 1)]
    x = np.concatenate([row, *beside, [-np.inf, np.inf, -1e300, 1e300, np.nan]])
    found = on_arrays(lambda x: Search(Table(row), x, inclusive=inclusive), 1)(x)
    assert_array_equal(found[:-1], np.searchsorted(row, x[:-1], "right" if inclusive else "left"))
    assert np.isnan(found[-1])
