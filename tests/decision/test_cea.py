import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal

import hesimstats as hs

STATUS = {"ND": "frontier", "D": "dominated", "ED": "extendedly dominated"}


def test_the_reference_analysis(shared):
    expected = json.loads((shared / "reference/simulation.json").read_text())["cea"]
    cea = hs.cea(pd.read_csv(shared / "data/psa.csv"), wtp=expected["wtp"], comparator="SOC")
    for key, table in (("ceac", cea.ceac()), ("pairwise_ceac", cea.ceac(pairwise=True))):
        assert table.groupby("strategy")["prob"].agg(list).to_dict() == expected[key]
    assert_allclose(cea.evpi()["evpi"], expected["evpi"], rtol=1e-8)  # Given to eight figures.
    assert list(cea.ceaf()["strategy"]) == expected["best"]
    ours = cea.icer().rename(columns=lambda name: name.removeprefix("incremental_"))
    theirs = pd.DataFrame(expected["incremental"])
    pd.testing.assert_frame_equal(ours[theirs.columns], theirs, rtol=1e-9, atol=0)


def test_the_textbook_frontiers(shared):
    cases = json.loads((shared / "reference/textbook/expected.json").read_text())["frontier"]
    assert len(cases) == 13
    for case in cases.values():
        rows = pd.DataFrame(case["strategies"]).rename(columns={"name": "strategy"})
        table = hs.cea(rows[["strategy", "cost", "effect"]], effect="effect").frontier()
        assert list(table.query("status == 'frontier'")["strategy"]) == case["frontier"]
        table = table.set_index("strategy").loc[rows["strategy"]]
        assert list(table["status"]) == [STATUS[code] for code in rows["status"]]
        assert_allclose(table["icer"], rows["icer"].astype(float), rtol=1e-9)


@given(arrays(int, array_shapes(min_dims=2, max_dims=2, max_side=6), elements=st.integers(0, 48)))
def test_tables_equal_brute_force_where_ties_abound(totals, codes):
    cost, qalys = codes // 7 - 3, codes % 7 - 3
    wtp = np.array([2, 0, 0.5, 1, 1.5, 3, 7])
    frame = totals(**{f"s{i}": pair for i, pair in enumerate(zip(cost, qalys, strict=True))})
    cea = hs.cea(frame, wtp=wtp)
    nmb = wtp[:, None, None] * qalys - cost
    best = nmb == nmb.max(axis=1, keepdims=True)
    loss = (nmb.max(axis=1, keepdims=True) - nmb).mean(axis=2)
    beats = (1 + np.sign(nmb[:, 1:] - nmb[:, :1])) / 2
    assert_allclose(cea.ceac()["prob"], (best / best.sum(1, keepdims=True)).mean(2).ravel())
    assert_allclose(cea.ceac(pairwise=True)["prob"], beats.mean(axis=2).ravel())
    assert_allclose(cea.nmb()["nmb"], nmb.mean(axis=2).ravel(), atol=1e-12)
    assert_allclose(cea.expected_loss()["loss"], loss.ravel(), atol=1e-12)
    assert_allclose(cea.evpi()["evpi"], loss.min(axis=1), atol=1e-12)


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(-9, 9)), min_size=1, unique=True))
def test_the_frontier_is_what_is_best_at_some_threshold(totals, points):
    cea = hs.cea(totals(**{str(point): point for point in points}))
    cost, qalys = np.array(points).T
    # Every positive ratio of two differences, and beyond them all, in whole numbers.
    nmb = np.array([a * qalys - b * cost for a in range(1, 20) for b in range(1, 20)])
    ever_best = (nmb == nmb.max(axis=1, keepdims=True)).any(axis=0)
    found = cea.frontier().query("status == 'frontier'")["strategy"]
    assert set(found) == {str(point) for point, best in zip(points, ever_best, strict=True) if best}


def test_rounding_does_not_break_a_tie_or_a_straight_line(totals):
    cea = hs.cea(totals(A=(1000, 0.1), B=(2000, 0.2), C=(3000, 0.1 + 0.2)), wtp=10_000)
    assert set(cea.frontier()["status"]) == {"frontier"}
    assert_array_equal(cea.ceac()["prob"], 1 / 3)
    assert hs.cea(totals(A=(0, 0.3), B=(1, 0.1 + 0.2))).icer()["conclusion"][0] == "dominated"


def test_only_the_cheapest_of_the_best_is_on_the_frontier(totals):
    table = hs.cea(totals(A=(10, 2), B=(11, 1), C=(12, 2))).frontier()
    assert list(table["status"]) == ["frontier", "dominated", "dominated"]


def test_identical_strategies_share_acceptability(totals):
    pair = np.random.default_rng(1).normal(5, 1, (2, 49))
    cea = hs.cea(totals(A=pair, B=pair))
    assert_array_equal(cea.ceac()["prob"], 0.5)
    assert_array_equal(cea.ceac(pairwise=True)["prob"], 0.5)
    assert_array_equal(cea.evpi()["evpi"], 0)
    assert cea.icer(1000)["conclusion"][0] == "equivalent"
    assert "nan" not in str(cea.summary(1000)).lower()


@pytest.mark.parametrize(
    ("cost", "qalys", "icer", "conclusion"),
    [
        (6000, 2, 3000, "cost-effective"),
        (6000, 1, 6000, "not cost-effective"),
        (-1000, 0.5, -2000, "dominant"),
        (0, 0.25, 0, "dominant"),
        (-500, 0, np.nan, "dominant"),
        (2000, -0.5, -4000, "dominated"),
        (1000, 0, np.nan, "dominated"),
        (-6000, -1, 6000, "cost-effective (south-west)"),
        (-3000, -1, 3000, "not cost-effective (south-west)"),
    ],
)
def test_every_quadrant(totals, cost, qalys, icer, conclusion):
    row = hs.cea(totals(Old=(1e4, 5), New=(1e4 + cost, 5 + qalys))).icer(wtp=5000).iloc[0]
    assert row["conclusion"] == conclusion
    assert_allclose([row["icer"], row["incremental_nmb"]], [icer, 5000 * qalys - cost])


def test_another_comparator_flips_the_signs(psa):
    forward, back = hs.cea(psa).icer().iloc[0], hs.cea(psa, comparator="New").icer().iloc[0]
    assert (forward["strategy"], back["strategy"]) == ("New", "Old")
    assert back["incremental_cost_lower"] == pytest.approx(-forward["incremental_cost_upper"])
    assert "south-west" in back["conclusion"]


def test_one_strategy_always_best_has_no_value_of_information(totals):
    cost, qalys = np.random.default_rng(1).normal(5, 1, (2, 999))
    cea = hs.cea(totals(A=(cost * 1e4, qalys), B=(cost * 9e3, qalys * 1.1)))
    assert_array_equal(cea.evpi()["evpi"], 0)


def test_row_order_does_not_matter_and_later_edits_do_not_reach_it(psa):
    shuffled = psa.sample(frac=1, random_state=1)
    cea = pickle.loads(pickle.dumps(hs.cea(shuffled, comparator="Old")))
    shuffled["cost"] = 0.0
    ours, theirs = (
        each.increments().set_index(["strategy", "draw"]).sort_index()
        for each in (cea, hs.cea(psa))
    )
    pd.testing.assert_frame_equal(ours, theirs)
    assert ours.loc[("New", 7), "incremental_cost"] == psa["cost"][207] - psa["cost"][7]


def test_level_changes_every_interval(psa):
    wide, narrow = hs.cea(psa).summary(5e4).frame[1:], hs.cea(psa, level=0.5).summary(5e4).frame[1:]
    assert wide.filter(like="_lower").shape == (2, 6)
    assert (narrow.filter(like="_lower") > wide.filter(like="_lower")).all(axis=None)
    assert (narrow.filter(like="_upper") < wide.filter(like="_upper")).all(axis=None)
    assert "50%" in str(hs.cea(psa).summary(level=0.5))


def test_a_weight_acts_as_a_higher_threshold(psa):
    weighted, plain = hs.cea(psa, wtp=30_000, weight=1.2), hs.cea(psa, wtp=36_000)
    assert_allclose(weighted.icer()["icer"], plain.icer()["icer"] / 1.2)
    assert_allclose(weighted.evpi()["evpi"], plain.evpi()["evpi"])
    assert "weight of 1.2" in str(weighted)


@pytest.mark.parametrize(
    "table", ["icer", "increments", "frontier", "ceac", "ceaf", "nmb", "expected_loss", "evpi"]
)
def test_each_group_is_analysed_as_if_alone(psa, table):
    other = psa.assign(cost=psa["cost"] / 2)
    both = pd.concat([psa.assign(group="Men"), other.assign(group="Women")])
    cea = hs.cea(both, wtp=[2e4, 4e4], by_group=True, weight={"Men": 1, "Women": 1.7})
    women = getattr(cea, table)().query("group == 'Women'").drop(columns="group")
    alone = getattr(hs.cea(other, wtp=[2e4, 4e4], weight=1.7), table)()
    pd.testing.assert_frame_equal(women.reset_index(drop=True), alone)
    assert "Women" in str(cea)


def test_one_strategy_has_the_usual_columns(totals):
    cea = hs.cea(totals(A=(1, 1)), wtp=5)
    assert cea.icer().empty
    assert list(cea.ceac(pairwise=True)) == ["wtp", "strategy", "prob"]
    assert list(cea.summary().frame["prob"]) == [1]


def test_the_default_grid_reaches_past_the_ratio(totals):
    assert hs.cea(totals(A=(0, 0), B=(4e6, 1))).wtp[-1] == 1e7
    assert hs.cea(totals(A=(0, 0), B=(5000, 1))).wtp[-1] == 1e5


@pytest.mark.parametrize(
    ("spoil", "facts"),
    [
        (lambda psa: psa.drop(index=207), ["draw 7", "'New'", "missing"]),
        (lambda psa: pd.concat([psa, psa[207:208]]), ["draw 7", "'New'", "repeated"]),
        (lambda psa: psa.assign(cost=psa["cost"].mask(psa.index == 207)), ["'cost'", "draw 7"]),
        (lambda psa: psa.assign(qalys="many"), ["'qalys'", "'many'"]),
        (lambda psa: psa.assign(strategy=psa["strategy"].mask(psa.index == 9)), ["row 9"]),
        (lambda psa: psa.rename(columns={"qalys": "QALY"}), ["Did you mean 'QALY'"]),
        (lambda psa: pd.concat([psa.assign(group=1), psa.assign(group=2)]), ["by_group=True"]),
        (lambda psa: psa[:0], ["no rows"]),
    ],
)
def test_bad_totals_are_refused(psa, spoil, facts):
    with pytest.raises(hs.InputError) as refusal:
        hs.cea(spoil(psa))
    assert all(fact in str(refusal.value) for fact in facts)


@pytest.mark.parametrize(
    ("arguments", "fact"),
    [
        ({"comparator": "old"}, "Did you mean 'Old'"),
        ({"wtp": [0, -5]}, "-5"),
        ({"wtp": np.nan}, "nan"),
        ({"wtp": []}, "wtp"),
        ({"level": 95}, "0.95"),
        ({"weight": 0}, "above 0"),
        ({"by_group": True}, "'group'"),
    ],
)
def test_bad_arguments_are_refused(psa, arguments, fact):
    with pytest.raises(hs.InputError, match=fact):
        hs.cea(psa, **arguments)


def test_the_limits_of_a_ratio_are_quantiles_of_the_draws(totals):
    rng = np.random.default_rng(1)
    cost, gain = rng.normal(1000, 800, 999), rng.uniform(0.1, 1, 999)
    frame = totals(Old=(0, 0), New=(cost, gain))
    for comparator in ("Old", "New"):
        limits = hs.cea(frame, comparator=comparator).icer(level=0.8).filter(like="icer_")
        assert list(limits.iloc[0]) == pytest.approx(np.quantile(cost / gain, [0.1, 0.9]))


def test_a_ratio_has_no_limit_where_the_effect_may_be_a_loss(totals):
    rng = np.random.default_rng(1)
    result = hs.cea(frame := totals(Old=(0, 0), New=(1000, rng.normal(0.1, 0.1, 2001))))
    row = result.icer().iloc[0]
    assert row["icer_upper"] == np.inf
    assert "to no limit" in str(result.summary())
    # The lower limit is the threshold at which New has a chance of 2.5%.
    chance = hs.cea(frame, wtp=row["icer_lower"]).ceac(pairwise=True)["prob"][0]
    assert chance == pytest.approx(0.025, abs=0.001)


def test_a_limit_beside_an_unbounded_draw_is_the_outer_one(totals):
    row = hs.cea(totals(Old=(0, 0), New=(100, np.array([2.0, -1.0])))).icer().iloc[0]
    assert (row["icer_lower"], row["icer"], row["icer_upper"]) == (50, 200, np.inf)


def test_draws_and_strategies_may_be_the_index(psa):
    indexed = hs.cea(psa.set_index(["draw", "strategy"]))
    pd.testing.assert_frame_equal(indexed.icer(), hs.cea(psa).icer())


def test_an_effect_that_cannot_be_a_gain_is_questioned(psa):
    with pytest.warns(hs.DataWarning, match="dalys_averted"):
        hs.cea(psa.rename(columns={"qalys": "dalys"}), effect="dalys")
    with pytest.raises(hs.InputError, match="effect is 'cost'"):
        hs.cea(psa, effect="cost")


TWO_DRAWS = {
    "draw": [1, 1, 2, 2],
    "strategy": ["Old", "New", "Old", "New"],
    "cost": [0, 5000, 0, 7000],
    "qalys": [1.0, 1.5, 1.0, 1.25],
}


@pytest.mark.parametrize("table", ["ceac", "ceaf", "nmb", "expected_loss", "evpi"])
@pytest.mark.parametrize("wtp", [20_000, [12_345, 40_000]])
def test_a_table_takes_thresholds_of_its_own(table, wtp):
    cea = hs.cea(TWO_DRAWS, wtp=[0, 1000])
    before = getattr(cea, table)()
    expected = getattr(hs.cea(TWO_DRAWS, wtp=wtp), table)()
    pd.testing.assert_frame_equal(getattr(cea, table)(wtp=wtp), expected)
    pd.testing.assert_frame_equal(getattr(cea, table)(), before)


@pytest.mark.parametrize("method", ["ceac", "nmb", "plot_ceac", "plot_nmb"])
def test_a_threshold_is_not_taken_for_a_switch(method):
    with pytest.raises(hs.InputError, match="True or False, not 20000"):
        getattr(hs.cea(TWO_DRAWS), method)(20_000)


def test_a_net_benefit_near_zero_has_the_decimals_of_its_limits(totals):
    frame = totals(Old=([0, 0], [1, 1]), New=([200, 1790], [2, 2]))  # It gains 800, or loses 790.
    assert "5 (-750 to 760)" in str(hs.cea(frame).summary(wtp=1000))
