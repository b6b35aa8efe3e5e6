import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hesimstats as hs

TOTALS = pd.DataFrame(
    {
        "group": ["Poor", "Poor", "Rich", "Rich"],
        "strategy": ["Old", "New", "Old", "New"],
        "cost": [5000, 25_000, 5000, 45_000],
        "qalys": [5.0, 10.0, 6.0, 7.0],
    }
)
# 100 and 300 patients cost 14 million more, which displaces 700 QALYs: 350 from each group.
SETTING = {
    "baseline": {"Rich": 80, "Poor": 60},
    "population": {"Poor": 1000, "Rich": 3000},
    "patients": {"Poor": 100, "Rich": 300},
    "opportunity_cost": {"Poor": 0.5, "Rich": 0.5},
    "wtp": 20_000,
}
POOR, RICH = 60 + (500 - 350) / 1000, 80 + (300 - 350) / 3000


@pytest.mark.parametrize(
    ("index", "aversion", "ede"),
    [
        ("atkinson", 0, lambda a, b: a / 4 + 3 * b / 4),
        ("atkinson", 1, lambda a, b: a**0.25 * b**0.75),
        ("atkinson", 2, lambda a, b: 1 / (0.25 / a + 0.75 / b)),
        ("atkinson", 1000, lambda a, b: a * 4 ** (1 / 999)),
        ("kolm", 0, lambda a, b: a / 4 + 3 * b / 4),
        ("kolm", 0.1, lambda a, b: -10 * np.log(np.exp(-a / 10) / 4 + 3 * np.exp(-b / 10) / 4)),
    ],
)
def test_a_worked_case(index, aversion, ede):
    result = hs.distributional_cea(TOTALS, aversion=aversion, index=index, **SETTING)
    assert list(result.groups["health"]) == pytest.approx([60, 80, POOR, RICH])
    assert list(result.frame["ede"]) == pytest.approx([ede(60, 80), ede(POOR, RICH)], rel=1e-12)
    new = result.frame.iloc[1]
    assert new["net_health_benefit"] == pytest.approx(100)
    assert new["equity_impact"] == pytest.approx(
        4000 * (ede(POOR, RICH) - ede(60, 80)) - 100, abs=1e-8
    )
    assert new["conclusion"] == f"more health, {'more' if aversion else 'as'} equal"


@given(st.floats(0, 50))
def test_equivalent_health_lies_between_the_worst_and_the_mean(aversion):
    ede = hs.distributional_cea(TOTALS, aversion=aversion, **SETTING).frame["ede"][0]
    assert 60 < ede <= 75 + 1e-9


def test_the_plane_and_the_groups():
    result = hs.distributional_cea(TOTALS, aversion=2, **SETTING)
    points = [line.get_xydata().tolist() for line in result.plot().lines]
    assert [list(result.frame.loc[1, ["equity_impact", "net_health_benefit"]])] in points
    widths = [bar.get_width() for bar in result.plot_groups().patches]
    assert widths == pytest.approx([POOR - 60, RICH - 80])
    alone = TOTALS[TOTALS["strategy"] == result.frame["strategy"][0]]
    assert len(hs.distributional_cea(alone, aversion=2, **SETTING).plot_groups().patches) == 2
    assert len(hs.distributional_cea(TOTALS, aversion=[1, 9], **SETTING).plot().axes) == 2


@pytest.mark.parametrize(
    ("change", "fact"),
    [
        ({"baseline": {"Poor": 60}}, "no value for the group 'Rich'"),
        ({"baseline": {"poor": 60, "Rich": 80}}, "Did you mean 'Poor'"),
        ({"opportunity_cost": {"Poor": 0.5, "Rich": 0.6}}, "1.1"),
        ({"population": {"Poor": 0.25, "Rich": 0.75}}, "100 patients"),
        ({"wtp": 1}, "above 0"),
    ],
)
def test_refusals(change, fact):
    with pytest.raises(hs.InputError, match=fact):
        hs.distributional_cea(TOTALS, aversion=2, **SETTING | change)
