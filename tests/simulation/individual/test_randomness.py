from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from hesimstats._kernels.vector import exponentials
from hesimstats.simulation.individual import randomness

FIELDS = ["seed", "draw", "patient", "replicate", "transition", "visit"]


def uniforms(n, seed=0, draw=0, patient=0, replicate=0, transition=0, visit=0):
    draw, patient, replicate, visit = (
        np.broadcast_to(field, n).astype(np.int64) for field in (draw, patient, replicate, visit)
    )
    keys, labels = randomness.draw_keys(seed, draw), randomness.path_labels(patient, replicate)
    stream = randomness.transition_stream("A", f"B{transition}")
    return np.exp(-exponentials(keys, labels, stream, visit + 1))


def along(field, n, **others):
    if field in ("seed", "transition"):
        return np.concatenate([uniforms(1, **{field: k}, **others) for k in range(n)])
    return uniforms(n, **{field: np.arange(n)}, **others)


def assert_independent(x, y):
    cells = 4 if len(x) < 10_000 else 32
    counts = np.histogram2d(x, y, bins=cells, range=[[0, 1], [0, 1]])[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-4
    assert abs(np.corrcoef(x, y)[0, 1]) < 4 / np.sqrt(len(x))


@pytest.mark.parametrize("field", FIELDS)
def test_uniform_and_serially_independent_along_each_field(field):
    u = along(field, 1500 if field in ("seed", "transition") else 200_000)
    assert stats.kstest(u, "uniform").pvalue > 1e-4
    assert len(np.unique(u)) == len(u)
    for lag in (1, 2, 64):
        assert_independent(u[:-lag], u[lag:])


@pytest.mark.parametrize("field", FIELDS)
def test_a_step_in_one_field_gives_independent_numbers(field):
    over = "replicate" if field == "patient" else "patient"
    assert_independent(along(over, 100_000), along(over, 100_000, **{field: 1}))


@pytest.mark.parametrize("pair", list(combinations(["draw", "patient", "replicate", "visit"], 2)))
def test_one_field_cannot_stand_in_for_another(pair):
    first, second = np.divmod(np.arange(300 * 300), 300)
    u = uniforms(300 * 300, **dict(zip(pair, (first, second), strict=True)))
    assert len(np.unique(u)) == len(u)


def test_start_numbers_are_uniform_over_draws_and_even_within_one():
    keys = randomness.draw_keys(1, np.arange(2000))
    u = randomness.start_uniforms(keys, np.arange(1000) // 10, np.arange(1000) % 10)
    assert stats.kstest(u[:, 7], "uniform").pvalue > 1e-4
    assert np.abs((u < 0.3).mean(axis=1) - 0.3).max() < 0.015
