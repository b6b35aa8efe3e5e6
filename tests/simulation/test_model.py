"""What every model shares, shown on the simplest type."""

import pickle

import numpy as np
import pandas as pd
import pytest

import hesimstats as hs

PATIENTS = pd.DataFrame({"risk": [1.0, 2, 4], "w": [10, 10, 80], "sex": ["m", "m", "f"]})


def tree(**changes):
    cure = hs.by("strategy", {"Wait": 0.25, "Treat": hs.Beta(a=60, b=40)})
    costs = {"Drug": hs.by("strategy", {"Treat": hs.Gamma(mean=900, se=90, name="price")}, 0)}
    return hs.DecisionModel(
        **{"strategies": ["Wait", "Treat"], "qalys": 10 * cure, "costs": costs} | changes
    )


def test_a_tree_gives_its_expected_values():
    totals = tree(outcomes={"cured": 0.5}).simulate().totals()
    assert list(totals) == ["draw", "strategy", "life_years", "qalys", "cost", "Drug", "cured"]
    assert totals["qalys"].tolist() == pytest.approx([2.5, 6])
    assert totals["cost"].tolist() == totals["Drug"].tolist() == [0, 900]


def test_weights_count_within_and_between_groups():
    outcomes = tree(
        qalys=hs.column("risk"), patients=PATIENTS, weights="w", groups="sex"
    ).simulate()
    assert outcomes.totals()["qalys"].tolist() == pytest.approx([3.5, 3.5])
    by_group = outcomes.totals(by_group=True).query("strategy == 'Wait'")
    assert dict(zip(by_group["group"], by_group["qalys"], strict=True)) == {"f": 4, "m": 1.5}


def test_unnamed_parameters_are_named_after_their_first_place():
    shared, block = hs.Normal(0, 1), hs.Dirichlet({"x": 1, "y": 1})
    costs = {"B": [shared, hs.Normal(0, 1) * hs.Normal(0, 1)], "A": shared + block["x"]}
    names = tree(qalys=shared, costs=costs).parameters()["name"]
    assert sorted(names) == ["costs[A]", "costs[A][x]", "costs[B]", "costs[B]#2"]


def test_names_and_draws_survive_replace_set_and_pickling():
    gain = hs.Normal(5, 1)
    model = tree(qalys=gain)
    moved = model.replace(costs={"Earlier in the alphabet": gain}).set({})
    again = pickle.loads(pickle.dumps(model.set({"price": 1})))
    first, *others = (m.simulate(20, seed=3).parameters["qalys"] for m in (model, moved, again))
    for other in others:
        pd.testing.assert_series_equal(first, other)


def test_set_leaves_the_original_and_can_be_repeated():
    model = tree()
    assert model.set({"price": 5}).set({"price": 7}).simulate(3).totals()["cost"].max() == 7
    wider = model.set({"price": hs.Uniform(1, 2)})
    assert wider.simulate(9).parameters["price"].between(1, 2).all()
    assert model.simulate().totals()["cost"].max() == 900


def test_setting_a_dirichlet_share_rescales_the_others():
    shares = hs.Dirichlet({"a": 1, "b": 3, "c": 6}, name="p")
    model = tree(outcomes=shares).set({"p[a]": 0.4})
    assert model.simulate().totals().loc[0, ["a", "b", "c"]].tolist() == pytest.approx(
        [0.4, 0.2, 0.4]
    )
    twice = model.set({"p[b]": 0.5}).simulate(5).totals()
    np.testing.assert_allclose(twice[["a", "b", "c"]], [[0.4, 0.5, 0.1]] * 10)


def test_draws_replay_and_absent_columns_stay_at_base():
    model = tree()
    psa = model.simulate(30)
    pd.testing.assert_frame_equal(model.simulate(psa.parameters).totals(), psa.totals())
    pd.testing.assert_frame_equal(model.simulate(30, seed=psa.seed).totals(), psa.totals())
    partial = model.simulate(psa.parameters[["price"]].iloc[5:7]).totals()
    assert partial["draw"].tolist() == [5, 5, 6, 6]
    assert partial["qalys"].tolist() == pytest.approx([2.5, 6] * 2)


def test_later_edits_by_the_caller_change_nothing():
    patients, costs = PATIENTS.copy(), {"Care": [hs.column("risk")]}
    model = tree(patients=patients, costs=costs)
    outcomes = model.simulate()
    patients["risk"], costs["Care"][0] = 0.0, 0.0
    frame = outcomes.totals()
    frame.loc[:, "Care"] = 0.0
    for result in (outcomes, model.replace().simulate()):
        assert result.totals()["Care"].tolist() == pytest.approx([7 / 3] * 2)


def test_summary_intervals_are_quantiles_of_the_draws():
    psa = tree().simulate(200, seed=1)
    row = psa.summary(level=0.5).frame.query("strategy == 'Treat' and outcome == 'cost'").iloc[0]
    assert [row["lower"], row["upper"]] == pytest.approx(
        psa.parameters["price"].quantile([0.25, 0.75])
    )
    assert "50% intervals" in str(psa.summary(level=0.5))


def test_a_scenario_may_drop_a_strategy_that_a_look_up_names():
    assert tree().replace(strategies=["Wait"]).simulate().totals()["cost"].tolist() == [0]


@pytest.mark.parametrize(
    ("make", "facts"),
    [
        (lambda: tree(costs=hs.by("strategy", {"Traet": 1}, 0)), ["'Traet'", "'Treat'"]),
        (lambda: tree(costs=hs.column("strategy") == "Traet"), ["'Traet'", "'Treat'"]),
        (lambda: tree(costs={"Treat": 1}), ["hs.by"]),
        (lambda: tree(costs={"qalys": 1}), ["'qalys'", "already"]),
        (lambda: tree(costs=hs.time), ["hs.time", "DecisionModel"]),
        (lambda: tree(costs=1 / hs.Fixed(0)).simulate(), ["costs", "inf"]),
        (lambda: tree(costs=hs.column("Risk"), patients=PATIENTS), ["'Risk'", "'risk'"]),
        (lambda: tree(patients=PATIENTS.assign(strategy="Wait")), ["'strategy'", "both"]),
        (lambda: tree(patients=PATIENTS.assign(w=[1, -1, 1]), weights="w"), ["'w'", "-1", "row 1"]),
        (lambda: tree(patients=PATIENTS.assign(w=[0, 0, 1]), weights="w", groups="sex"), ["'m'"]),
        (lambda: tree(patients=PATIENTS.iloc[:0]), ["no rows"]),
        (lambda: tree(strategies=["Wait", "Wait"]), ["repeats", "'Wait'"]),
        (lambda: tree().set({"prize": 1}), ["'prize'", "'price'"]),
        (lambda: tree().replace(cost=1), ["'cost'", "'costs'"]),
        (lambda: tree().simulate(0), ["draws", "at least 1"]),
        (lambda: tree().simulate(10**13), ["GB", "fewer draws"]),
        (lambda: tree().simulate(pd.DataFrame({"prize": [1]})), ["'prize'", "'price'"]),
        (lambda: tree().simulate(pd.DataFrame({"price": [np.nan]})), ["'price'", "finite"]),
        (lambda: tree().simulate().totals(by_group=True), ["groups="]),
        (lambda: tree().simulate().state_probs(), ["no states"]),
    ],
)
def test_bad_models_are_refused(make, facts):
    with pytest.raises(hs.InputError) as refusal:
        make()
    for fact in facts:
        assert fact in str(refusal.value)
