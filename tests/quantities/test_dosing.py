import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hesimstats as hs
from hesimstats.quantities import dosing


def costs(doses, vials, **options):
    cost = hs.vial_cost("dose", vials)
    return hs.evaluate(cost, data={"dose": doses}, **options)["value"].to_numpy()


def by_brute_force(dose, vials):
    counts = itertools.product(*(range(math.ceil(dose / size) + 1) for size in vials))
    return min(np.dot(n, list(vials.values())) for n in counts if np.dot(n, list(vials)) >= dose)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    vials=st.dictionaries(
        st.integers(20, 400).map(lambda n: n / 4), st.integers(0, 900), min_size=1, max_size=3
    ),
    doses=st.lists(st.integers(0, 800).map(lambda n: n / 8), min_size=1, max_size=4),
)
def test_it_is_the_cheapest_of_every_combination(vials, doses):
    assert costs(doses, vials).tolist() == [by_brute_force(dose, vials) for dose in doses]


def test_a_dose_on_a_boundary_needs_no_further_vial():
    assert 1.1 * 100 > 110
    assert costs([1.1 * 100, 110.001, 0], {110: 7}).tolist() == [7, 14, 0]
    assert costs([0.1 + 0.2, 0.7], {0.1: 1}).tolist() == [3, 7]
    assert costs([1, 1.01], {1 / 3: 1, math.pi: 50}).tolist() == [3, 4]


@pytest.mark.parametrize("cells", [2**22, 20])
def test_each_draw_chooses_at_its_own_prices(cells, monkeypatch):
    monkeypatch.setattr(dosing, "_TABLE_CELLS", cells)
    small, doses = hs.Uniform(200, 700, name="small"), [30, 110, 170]
    prices = hs.evaluate(small, draws=25, seed=1)["value"]
    expected = [by_brute_force(dose, {40: price, 100: 1000}) for price in prices for dose in doses]
    np.testing.assert_allclose(costs(doses, {40: small, 100: 1000}, draws=25, seed=1), expected)


@pytest.mark.parametrize("kind", [hs.CohortModel, hs.IndividualModel])
def test_a_model_pays_for_each_patients_own_dose_as_it_steps(kind):
    dose = hs.column("weight") * hs.steps(hs.time, {0: 2, 1: 1})
    model = kind(
        {"Well": {"Dead": hs.curve("exponential", rate=0)}},
        strategies=["A"],
        patients={"weight": [45, 55]},
        costs=hs.vial_cost(dose, {100: hs.Gamma(mean=10, se=1)}),
        horizon=3,
        discount=0,
    )
    model = pickle.loads(pickle.dumps(model))
    assert model.simulate().totals()["cost"].item() == pytest.approx(15 + 2 * 10)
    assert model.set({"costs[100]": 20}).simulate().totals()["cost"].item() == pytest.approx(70)


@pytest.mark.parametrize(
    ("dose", "vials", "fact"),
    [
        (-1, {10: 1}, "-1"),
        (5, {}, "at least one"),
        (5, {0: 1}, "above 0"),
        (5, {"10 mg": 1}, "10 mg"),
        (5, {10: -2}, "-2"),
        (5, [10, 20], "dict"),
        (1e9, {10: 1}, "one unit"),
        (np.inf, {10: 1}, "inf"),
        ("lots", {10: 1}, "text"),
    ],
)
def test_bad_input_is_refused(dose, vials, fact):
    with pytest.raises(hs.InputError, match=fact):
        costs([dose], vials)
