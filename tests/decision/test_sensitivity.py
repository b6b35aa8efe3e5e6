from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import hesimstats as hs

WTP = 20_000
NEW = hs.column("strategy") == "New"


def by_hand(model, values):
    return hs.cea(model.set(values).simulate().totals()).icer(WTP)["incremental_nmb"][0]


def test_every_bar_equals_the_model_set_by_hand(any_model):
    tornado = hs.one_way(any_model, WTP)
    assert set(tornado.frame["parameter"]) == set(any_model.parameters()["name"])
    assert tornado.frame["swing"].is_monotonic_decreasing
    for _, bar in tornado.frame.iterrows():
        for end in ("low", "high"):
            setting = tornado.setting(bar["parameter"], end)
            assert setting[bar["parameter"]] == bar[end]
            assert bar[f"inmb_{end}"] == pytest.approx(by_hand(any_model, setting), rel=1e-9)
    assert tornado.frame["inmb_base"][0] == pytest.approx(by_hand(any_model, {}), rel=1e-9)


def test_the_ends_are_ranges_or_percentiles_and_a_block_moves_together(model_of_kind):
    tornado = hs.one_way(model_of_kind("decision"), WTP)
    ends = tornado.frame.set_index("parameter")[["low", "high"]]
    assert list(ends.loc["price"]) == [500, 3000]
    assert list(ends.loc["hr"]) == pytest.approx([0.5, 0.98])
    step = 1.959964 * 0.2
    expected = {"logs[ill]": -1 + step, "logs[die]": -2 + step * 0.01 / 0.04}
    assert tornado.setting("logs[ill]", "high") == pytest.approx(expected)


def test_a_tornado_is_one_batch_on_any_workers(model_of_kind, monkeypatch):
    model = model_of_kind("individual")
    calls, tally = [], type(model)._tally
    monkeypatch.setattr(type(model), "_tally", lambda *given: calls.append(1) or tally(*given))
    alone = hs.one_way(model, WTP, threads=1, replicates=500).frame
    assert len(calls) == 1
    with ThreadPoolExecutor(3) as pool:
        assert hs.one_way(model, WTP, executor=pool, replicates=500).frame.equals(alone)


def test_no_replicates_is_refused(model_of_kind):
    with pytest.raises(hs.InputError, match="replicates"):
        hs.one_way(model_of_kind("individual"), WTP, replicates=0)


def test_solving_removes_patient_noise(model_of_kind):
    model = model_of_kind("individual")
    bar = hs.one_way(model, WTP, {"price": (0, 10)}, method="solve").frame.iloc[0]
    exact = hs.cea(model.set({"price": 10}).solve()).icer(WTP)["incremental_nmb"][0]
    assert bar["inmb_high"] == pytest.approx(exact, rel=1e-6)


def test_a_large_tornado_has_no_label_cut_off_or_overlapping():
    names = [f"${k} to $9: the yearly cost of {'very ' * (k % 9)}long follow-up" for k in range(45)]
    cost = sum(hs.Normal(9, k + 1, name=name) for k, name in enumerate(names))
    ax = hs.one_way(hs.DecisionModel(["Old", "New"], NEW * 1, cost * NEW), WTP).plot()
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert "40 of 45" in ax.get_title()
    assert all(box.x0 >= 0 and box.count_overlaps(boxes) == 1 for box in boxes)
    assert ax.patches[0].get_width() == pytest.approx(1.959964 * 45)


@pytest.mark.parametrize(("name", "bounds"), [("price", (0, 50_000)), ("hr", (0.3, 1.5))])
def test_net_benefit_is_zero_at_the_threshold(any_model, name, bounds):
    found = hs.threshold(any_model, name, WTP, bounds, points=5)
    assert list(found.frame.loc[0, ["below", "above"]]) == ["New", "Old"]
    assert by_hand(any_model, {name: found.value}) == pytest.approx(0, abs=1e-4)


def test_no_crossing_is_reported(model_of_kind):
    with pytest.warns(hs.ModelWarning, match="does not turn.*'New' stays"):
        found = hs.threshold(model_of_kind("decision"), "price", WTP, (0, 10))
    assert np.isnan(found.value)
    assert "No crossing" in str(found)
    assert found.plot().get_title() == "No crossing"


@given(st.floats(0.01, 0.99), st.floats(1e-6, 1e-2))
def test_a_strategy_best_only_between_grid_points_is_found(centre, width):
    x = hs.Fixed(0, name="x")
    gain = hs.by("strategy", {"A": centre - x, "B": width, "C": x - centre})
    found = hs.threshold(hs.DecisionModel(list("ABC"), gain), "x", 1, (-1, 2), points=3).frame
    assert list(found["value"]) == pytest.approx([centre - width, centre + width], abs=1e-10)
    assert list(found["above"]) == ["B", "C"]


def test_a_named_pair_ignores_the_others_and_a_jump_is_reported():
    x = hs.Fixed(0, name="x")
    gain = hs.by("strategy", {"A": 0, "B": 9, "C": hs.where(x > 0.3, 1, -1)})
    found = hs.threshold(hs.DecisionModel(list("ABC"), gain), x, 1, (0, 1), strategy="C")
    assert found.value == pytest.approx(0.3)
    assert "jumps" in str(found)


def test_each_point_of_the_map_equals_the_model_set_by_hand(any_model):
    grid = hs.two_way(any_model, "logs[ill]", {"price": (0, 30_000)}, WTP, points=2)
    for _, point in grid.frame.iterrows():
        inmb = by_hand(any_model, dict(point[["logs[ill]", "price"]]))
        assert (point["strategy"], point["margin"]) == (
            "New" if inmb > 0 else "Old",
            pytest.approx(abs(inmb)),
        )
    shown = [text.get_text() for text in grid.plot().get_legend().get_texts()]
    assert shown == ["Old", "New", "Base case"]


def test_shares_of_a_dirichlet_make_room_as_they_do_when_set():
    mix = hs.Dirichlet({"a": 20, "b": 30, "c": 40, "d": 10}, name="mix")
    model = hs.DecisionModel(["Old", "New"], NEW * (mix["a"] + 3 * mix["b"] + 7 * mix["c"]))
    point = hs.two_way(model, "mix[a]", "mix[b]", WTP, points=2).frame.iloc[1]
    assert point["margin"] == pytest.approx(by_hand(model, dict(point[:2])))


def test_scenarios_equal_each_model_run_alone(any_model):
    models = {"Base": any_model, "Dear": any_model.set({"price": 40_000})}
    for draws, seed in ((None, None), (5, 3)):
        table = hs.scenarios(models, "Old", WTP, draws=draws, seed=seed).frame.set_index("scenario")
        for name, model in models.items():
            assert table["icer"][name] == hs.cea(model.simulate(draws, seed)).icer()["icer"][0]
        assert list(table["conclusion"]) == ["cost-effective", "not cost-effective"]


def test_scenarios_share_a_seed_and_plot_no_misleading_ratio(model_of_kind):
    model = model_of_kind("decision")
    result = hs.scenarios({"A": model, "B": model, "Paid": model.set({"price": -1})}, draws=9)
    assert result.frame["icer"][0] == result.frame["icer"][1]
    assert [text.get_text().strip() for text in result.plot().texts] == ["dominant"]


def test_an_impossible_end_is_refused_by_name():
    dies = {"Well": {"Dead": hs.Fixed(0.5, range=(0.1, 1.2), name="risk")}}
    model = hs.CohortModel(dies, strategies=["Old", "New"], horizon=2, discount=0)
    with pytest.raises(hs.InputError, match=r"risk = 1\.2"):
        hs.one_way(model, WTP)


@pytest.mark.parametrize(
    ("call", "fact"),
    [
        (lambda m: hs.one_way(m.simulate(), WTP), "the model itself"),
        (lambda m: hs.one_way(m, [1, 2]), "one number"),
        (lambda m: hs.one_way(m, WTP, ["prise"]), "Did you mean 'price'"),
        (lambda m: hs.one_way(m, WTP, thread=2), "Did you mean 'threads'"),
        (lambda m: hs.one_way(m, WTP, replicates=2), "replicates"),
        (lambda m: hs.one_way(m.replace(strategies=["New"]), WTP), "needs two"),
        (lambda m: hs.threshold(m, "price", WTP, (5, 1)), "low below high"),
        (lambda m: hs.threshold(m.set({"price": 1}), "price", WTP), "range="),
        (lambda m: hs.two_way(m, "hr", "hr", WTP), "different"),
        (lambda m: hs.scenarios([m]), "dict"),
        (lambda m: hs.scenarios({"A": m, "B": m.replace(strategies=["New"])}), "'B'.*'Old'"),
        (lambda m: hs.scenarios({"A": pd.DataFrame({"cost": [1]})}), "'A'.*'strategy'"),
    ],
)
def test_refusals(model_of_kind, call, fact):
    with pytest.raises(hs.InputError, match=fact):
        call(model_of_kind("decision"))


@pytest.mark.parametrize("bounds", [(0, 4000), (4000, 9000)])
@pytest.mark.parametrize("names", [["Old", "New"], ["New", "Old"]])
def test_a_turn_on_a_bound_is_found(bounds, names):
    new = hs.column("strategy") == "New"
    model = hs.DecisionModel(names, qalys=0.2 * new, costs=hs.Fixed(3000, name="price") * new)
    turn = hs.threshold(model, "price", 20_000, bounds).frame
    assert turn[["value", "below", "above"]].to_numpy().tolist() == [[4000, "New", "Old"]]


def test_scenarios_of_one_strategy_give_its_totals():
    model = hs.DecisionModel(["Care"], qalys=2, costs=750)
    result = hs.scenarios({"Base": model, "Cheap": model.replace(costs=125)})
    assert list(result.frame["cost"]) == [750, 125]
    assert "125" in str(result)


def test_a_threshold_search_gives_the_models_warning_once():
    new = hs.column("strategy") == "New"
    model = hs.PartitionedSurvivalModel(
        [hs.curve("exponential", rate=0.1), hs.curve("exponential", rate=0.2)],
        states=["Stable", "Progressed", "Dead"],
        strategies=["Old", "New"],
        utility=0.5 + 0.1 * new,
        costs={"Drug": hs.Fixed(1000, name="price") * new},
        discount=0,
        horizon=5,
    )
    with pytest.warns(hs.ModelWarning, match="cross") as caught:
        turn = hs.threshold(model, "price", wtp=20_000, bounds=(0, 7000))
    assert turn.value == pytest.approx(2000)
    assert [each.filename for each in caught] == [__file__]


def test_each_analysis_of_a_model_with_a_closed_form():
    """Survival is exponential, so the discounted years to a horizon of 10 are known exactly."""

    def inmb(ratio=0.7, price=1000.0):
        old, new = (-np.expm1(-10 * rate) / rate for rate in (0.23, 0.2 * ratio + 0.03))
        return WTP * (new - old) - price * new

    ratio = hs.LogNormal(meanlog=np.log(0.7), sdlog=0.15, base=0.7, name="ratio")
    price = hs.Fixed(1000, range=(500, 3000), name="price")
    death = hs.curve("exponential", rate=0.2).hazard_ratio(hs.where(NEW, ratio, 1))
    model = hs.CohortModel(
        {"Alive": {"Dead": death}},
        ["Old", "New"],
        costs={"Drug": price * NEW},
        discount=np.expm1(0.03),
        horizon=10,
        cycle_length=0.01,
    )

    bars = hs.one_way(model, WTP).frame.set_index("parameter")[["inmb_low", "inmb_high"]]
    limits = 0.7 * np.exp(0.15 * 1.959964 * np.array([-1, 1]))
    assert list(bars.loc["ratio"]) == pytest.approx(inmb(ratio=limits), rel=1e-4)
    assert list(bars.loc["price"]) == pytest.approx(inmb(price=np.array([500, 3000])), rel=1e-4)

    grid = hs.two_way(model, {"ratio": (0.5, 1)}, {"price": (100, 9000)}, WTP, points=3).frame
    signed = grid["margin"].where(grid["strategy"] == "New", -grid["margin"])
    assert list(signed) == pytest.approx(list(inmb(grid["ratio"], grid["price"])), rel=1e-3)

    turn = optimize.brentq(inmb, 0.5, 1.5)
    assert hs.threshold(model, "ratio", WTP, (0.5, 1.5)).value == pytest.approx(turn, rel=1e-4)

    table = hs.scenarios({"Base": model, "Dear": model.set({"price": 9000})}, "Old", WTP).frame
    assert list(table["incremental_nmb"]) == pytest.approx([inmb(), inmb(price=9000)], rel=1e-4)
