import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import hesimstats as hs

SCALES = {"cost": (100, 0), "qalys": (0, 10)}


def test_a_worked_case(totals):
    # With weights 3/4 and 1/4: A scores 0.55 twice; B 0.625, then 0.25; C ties with A.
    frame = totals(A=([0, 0], [4, 4]), B=([30, 60], [6, 2]), C=([60, 60], [6, 6]))
    result = hs.mcda(frame, {"qalys": 75, "cost": 25}, SCALES)
    assert list(result.frame["score"]) == pytest.approx([0.55, 0.4375, 0.55])
    assert list(result.frame["prob_best"]) == [0.25, 0.5, 0.25]
    assert list(result.ranks["prob"]) == [0.25, 0.5, 0.25, 0.5, 0, 0.5, 0.25, 0.5, 0.25]
    assert list(result.contributions["score"][:2]) == pytest.approx([0.3, 0.25])
    assert "qalys 0.75" in str(result)
    assert "Means of 2 draws," in str(result)
    ends = [bar.get_x() + bar.get_width() for bar in result.plot().patches[3:]]
    assert ends == pytest.approx(result.frame["score"])
    assert len(result.plot_ranks().patches) == 9


@given(arrays(int, (4, 5), elements=st.integers(0, 3)))
def test_each_rank_and_each_strategy_has_probability_one(totals, qalys):
    frame = totals(**{name: (0, row) for name, row in zip("ABCD", qalys, strict=True)})
    chance = hs.mcda(frame, {"qalys": 1}, {"qalys": (0, 3)}).ranks["prob"].to_numpy().reshape(4, 4)
    np.testing.assert_allclose([chance.sum(axis=0), chance.sum(axis=1)], 1)


def test_a_mean_off_its_scale_is_reported(totals):
    with pytest.warns(hs.DataWarning, match="'qalys' of 'A' is 12"):
        assert hs.mcda(totals(A=(0, 12)), {"qalys": 1, "cost": 0}, SCALES).frame["score"][0] == 1.2


@pytest.mark.parametrize(
    ("weights", "scales", "fact"),
    [
        ({"qalys": -1, "cost": 2}, SCALES, "-1"),
        ({"qalys": 0, "cost": 0}, SCALES, "above 0"),
        ({"qaly": 1}, SCALES, "Did you mean 'qalys'"),
        ({"qalys": 1}, SCALES, "'cost'"),
        ({"qalys": 1}, {"qalys": (2, 2)}, "different"),
    ],
)
def test_refusals(totals, weights, scales, fact):
    with pytest.raises(hs.InputError, match=fact):
        hs.mcda(totals(A=(0, 1)), weights, scales)
