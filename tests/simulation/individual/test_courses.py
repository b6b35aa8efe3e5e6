"""Amounts on several clocks, for patients of many ages, against SciPy on each stay."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hesimstats as hs
from hesimstats.quantities.algebra import powers_of
from hesimstats.quantities.quantity import as_quantity
from hesimstats.quantities.roots import UNDEFINED
from hesimstats.simulation.individual import courses
from tests.simulation.individual import scalar

pytestmark = pytest.mark.filterwarnings("ignore::hesimstats.ModelWarning")

AGES = [41.3, 50, 58.75, 64.2, 69.9, 77.5]
BANDS, STEPS = {0: 0.9, 55: 0.85, 65: 0.8, 70: 0.7, 80: 0.6}, {0: 0.5, 0.3: 0.7, 1: 2, 2: 0, 4: 1}
CUTS = [0.3, 0.5, 1, 2, 4]


def stepped(x, levels):
    if isinstance(x, float):
        return levels[max(start for start in levels if start <= x)]
    return hs.steps(x, levels)


# Each takes the age at time 0, the time, the time in the state and an uncertain number.
FACTORS = {
    "quadratic in age": lambda age, t, u, p: 1 - (age + t) * (0.001 + (age + t) / 30_000),
    "cubic in age": lambda age, t, u, p: 1 - p * ((age + t - 60) / 50) ** 3,
    "curved in age": lambda age, t, u, p: np.exp(-p * (age + t) / 100),
    "bands of age": lambda age, t, u, p: stepped(age + t, BANDS),
    "fading in the state": lambda age, t, u, p: 1 - p * np.exp(-u),
    "falling in the state": lambda age, t, u, p: 3 / (2 + u),
    "step on both clocks": lambda age, t, u, p: stepped(t - u / 2, {0: 1, 1.5: p}),
    "ramp in the state": lambda age, t, u, p: np.minimum(0.7 + 0.3 * u, 1),
    "line in the state": lambda age, t, u, p: 1 - u / 50,
    "one step in the state": lambda age, t, u, p: stepped(u, {0: p, 0.5: 1}),
    "steps in the state": lambda age, t, u, p: stepped(u, STEPS),
    "one step in time": lambda age, t, u, p: stepped(t, {0: p, 2: 1}),
    "rising in time": lambda age, t, u, p: 1.02**t,
}


def simulated(names, discount):
    def amount(*arguments):
        return math.prod(FACTORS[name](*arguments) for name in names)

    formula = amount(hs.column("age"), hs.time, hs.time_in_state, hs.Uniform(0.2, 0.6, name="p"))
    rate = hs.curve("exponential", rate=0.2)
    model = hs.IndividualModel(
        {"A": {"B": rate}, "B": {"Dead": rate}},
        ["S"],
        patients=pd.DataFrame({"age": AGES}),
        costs={"Care": formula},
        discount=discount,
        horizon=25,
    )
    return amount, model.simulate(2, 1, replicates=2, keep_paths=True, threads=1)


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(list(FACTORS)), min_size=2, max_size=3, unique=True),
    st.sampled_from([0, 0.035]),
)
def test_a_product_of_courses_is_its_integral_over_each_stay(names, discount):
    amount, run = simulated(names, discount)
    expected = np.zeros(2)
    for stay in run.paths.itertuples():
        age, p = AGES[stay.patient], run.parameters.iloc[stay.draw].get("p")
        cuts = [
            2,
            3 - stay.start,
            *(band - age for band in BANDS),
            *(stay.start + cut for cut in CUTS),
        ]

        def worth(t, age=age, p=p, entry=stay.start):
            return amount(age, t, t - entry, p) / (1 + discount) ** t

        expected[stay.draw] += scalar.integral(worth, stay.start, stay.stop, cuts) / 12
    assert_allclose(run.totals()["Care"], expected, rtol=1e-8)


@pytest.mark.parametrize(
    "names",
    [
        ("quadratic in age", "fading in the state"),
        ("quadratic in age", "steps in the state"),
        ("cubic in age", "rising in time"),
        ("curved in age", "one step in time"),
        ("bands of age", "ramp in the state"),
        ("bands of age", "one step in the state", "rising in time"),
    ],
)
def test_patients_share_the_tables_of_a_product(names, monkeypatch):
    expected = simulated(names, 0.035)[1].totals()
    integral = courses.Course.integral

    def only_tables(course, low, high, tabled=False):
        return integral(course, low, high, tabled=True) if tabled else UNDEFINED

    monkeypatch.setattr(courses.Course, "integral", only_tables)
    pd.testing.assert_frame_equal(simulated(names, 0.035)[1].totals(), expected, rtol=1e-8)


def test_the_powers_of_a_polynomial_count_from_its_origin():
    polynomial = (hs.time - 1) ** 2 * -hs.time_in_state / 2 + np.square(hs.time)
    found = [float(x) for x in powers_of(polynomial, time=as_quantity(4))]
    assert found == [16, 3.5, -2, -0.5]
    assert not powers_of(hs.time**4)
    assert not powers_of(1 / (1 + hs.time))


@pytest.mark.parametrize("discount", [0, 1e-5, 0.002, 0.035, 0.5])
@pytest.mark.parametrize("years", [1 / 8766, 0.02, 0.6, 90])
@pytest.mark.parametrize("power", [1, 2, 3, 5])
def test_a_power_of_time_keeps_its_digits_from_an_hour_to_a_century(power, years, discount):
    model = hs.IndividualModel(
        {"A": {"B": hs.after(3)}, "B": {"Dead": hs.after(years)}},
        ["S"],
        costs={"Care": {"B": (hs.time_in_state / years) ** power}},
        discount=discount,
    )
    exact = scalar.integral(lambda x: x**power / (1 + discount) ** (3 + x * years), 0, 1, [])
    assert_allclose(model.simulate(replicates=1).totals()["Care"], exact * years, rtol=1e-8)


@pytest.mark.parametrize("years", [1 / 365, 1 / 12, 2])
@pytest.mark.parametrize(
    ("factor", "discount", "rate"),
    [
        (1.02**hs.time, 0.035, 1.035 / 1.02),
        (1, hs.steps(hs.time, {0: 0.035, 30: 0.035}), 1.035),
        (1, 0.0015, 1.0015),
    ],
)
def test_a_polynomial_keeps_its_digits_in_a_late_stay(factor, discount, rate, years):
    rise = hs.time_in_state / years
    model = hs.IndividualModel(
        {"A": {"B": hs.after(50.3)}, "B": {"Dead": hs.after(years)}},
        ["S"],
        costs={"Care": {"B": (rise**2 * (1 - rise * hs.by("strategy", {"S": 0}))) * factor}},
        discount=discount,
    )
    exact = scalar.integral(lambda x: x**2 / rate ** (50.3 + x * years), 0, 1, [])
    assert_allclose(model.simulate(replicates=1).totals()["Care"], exact * years, rtol=1e-8)
