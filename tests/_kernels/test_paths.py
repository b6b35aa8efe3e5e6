"""The kernel's own boundary: bounds checks are off, so parts that do not fit must be refused."""

import numpy as np
import pytest

from hesimstats._kernels import vector, waits
from hesimstats._kernels.batch import Field
from hesimstats._kernels.exposures import Exposures, Years
from hesimstats._kernels.paths import Exit, State, Walk
from hesimstats._kernels.tallies import Occupancy, Recorder

SHAPE, OTHER = (2, 1, 2_050), (1, 1, 2_050)
LABELS = vector.scramble(np.arange(SHAPE[2], dtype=np.uint64), 0)
KEYS = np.array([11, 12], dtype=np.uint64)


def frozen(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


def unit_exponential(shape=SHAPE):
    return waits.Scaled(waits.Line(shape, "hazard", 1.0), None, None, False)


def walk(tallies=(), wait=None, target=1, **changes):
    flags = {"ages": False, "revisited": False}
    states = [
        State(0, [Exit(wait or unit_exponential(), 7)], [target, 0], followed=True, **flags),
        State(1, [], [1], followed=False, **flags),
    ]
    arrays = {"draw_keys": KEYS, "labels": LABELS, "bounds": np.array([0, SHAPE[2]], np.intp)}
    arrays |= {"weights": np.ones(SHAPE[2]), "limits": np.full(SHAPE[2], np.inf)}
    settings = {name: frozen(array) for name, array in arrays.items()}
    settings |= {"first_states": 0, "horizon": np.inf, "most_jumps": 10}
    return Walk(SHAPE, states, tallies, **(settings | changes))


@pytest.mark.parametrize("times", [[0.7], [0, 1e-9, 1e-3, 0.5, 0.5001, 40], np.arange(50) / 7])
def test_the_tallies_agree_with_the_random_numbers(times):
    times, shares = np.array(times, dtype=float), np.empty((2, 1, 1, 2, len(times)))
    recorder = Recorder(SHAPE, 1, 2)
    exposures = Exposures(SHAPE, 1, 2, [Years(0, None)], [(np.zeros(1), np.full((1, 1, 1), 0.1))])
    occupancy = Occupancy(SHAPE, times, np.array([float(SHAPE[2])]), shares)
    assert walk([recorder, exposures, occupancy]).run() is None
    first_visit = np.ones(2 * SHAPE[2], np.int64)
    lives = vector.exponentials(KEYS.repeat(SHAPE[2]), np.tile(LABELS, 2), 7, first_visit)
    np.testing.assert_allclose(recorder.stays()[-1], lives, rtol=1e-14)
    lives = lives.reshape(2, -1)
    sums = np.stack([lives.sum(axis=1), -10 * np.expm1(-0.1 * lives).sum(axis=1)], axis=1)
    np.testing.assert_allclose(exposures.sums[:, 0, 0, 0], sums, rtol=1e-13)
    np.testing.assert_array_equal(shares[:, 0, 0, 0], (lives[..., None] > times).mean(axis=1))


def test_an_endless_stay_is_reported_by_position():
    wait = np.ones((2, 1, 1, SHAPE[2]))
    wait[1, 0, 0, 1_500] = np.inf
    fixed = waits.Fixed(Field(SHAPE, 0.0, np.ones((1, 1, 1)), wait), False)
    assert walk(wait=fixed).run() == ("endless", 1, 0, 1_500, 0)


@pytest.mark.parametrize(
    ("build", "fact"),
    [
        (lambda: walk(wait=unit_exponential(OTHER)), "cannot serve"),
        (lambda: walk(target=2), "state"),
        (lambda: walk(first_states=-1), "state"),
        (lambda: walk(labels=LABELS[1:]), "shape"),
        (lambda: walk(bounds=np.array([0, 3_000], np.intp)), "bounds"),
        (lambda: walk([Recorder(SHAPE, 2, 2)]), "groups"),
        (lambda: Field(SHAPE, 0.0, np.ones((1, 1, 1)), np.ones((1, 1, 1, 5))), "paths"),
        (lambda: Occupancy(SHAPE, np.ones(3), np.ones(1), np.empty((2, 1, 1, 2, 2))), "shape"),
        (lambda: Exposures(SHAPE, 1, 2, [Years(0, Field(OTHER, 1.0))], []), "cannot serve"),
        (lambda: waits.Switch(SHAPE, [unit_exponential()], np.ones((1, 1), np.intp)), "choice"),
        (lambda: waits.Piecewise(SHAPE, np.zeros(2), np.ones((1, 1, 1, 3)), True, None), "starts"),
    ],
)
def test_parts_that_do_not_fit_are_refused(build, fact):
    with pytest.raises(ValueError, match=fact):
        build()
