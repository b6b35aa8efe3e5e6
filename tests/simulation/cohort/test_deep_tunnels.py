"""Exits that differ in every tunnel and every cycle, where the kernel takes a cell at a time."""

import numpy as np
import pandas as pd
import pytest

import hesimstats as hs
from hesimstats.simulation.cohort import chain, engine

LIFE = hs.life_table(hs.datasets.load("life_table_us_2019")).curve(age=107.3, sex="male")
SCALE = hs.LogNormal(median=1, sdlog=0.2, name="scale")
DEATH = hs.curve("loglogistic", shape=1.4, scale=SCALE, clock="reset").floor(LIFE)
CURE = hs.curve("gompertz", shape=-0.5, rate=0.2, clock="reset")


def model(exits):
    return hs.CohortModel(
        {"Well": {"Sick": hs.curve("exponential", rate=0.5)}, "Sick": exits},
        strategies=["SOC", "New"],
        utility={"Well": 0.9, "Sick": 0.8**hs.time_in_state},
        costs={"Care": hs.once(100 * (1 + hs.time_in_state), leaving="Sick")},
        discount=0.03,
        cycle_length=1 / 52,
        cycles=160,
    )


@pytest.mark.parametrize(
    "exits",
    [
        {"Dead": DEATH},
        {"Well": CURE, "Dead": DEATH},
        {"Well": CURE, "Other": hs.after(1), "Dead": DEATH},
        {"Well": 0.01, "Dead": 0.01 * (hs.time + hs.time_in_state)},
    ],
)
def test_one_cell_at_a_time_agrees_with_many_side_by_side(exits, monkeypatch):
    singly = model(exits).simulate(6, seed=1, threads=1)
    first = model(exits).simulate(1, seed=1).totals()
    pd.testing.assert_frame_equal(first, singly.totals().head(2), check_exact=True)
    monkeypatch.setattr(chain, "_MANY_TUNNELS", 10**9)
    together = model(exits).simulate(6, seed=1, threads=1)
    pd.testing.assert_frame_equal(singly.totals(), together.totals(), rtol=1e-11)
    pd.testing.assert_frame_equal(singly.state_probs(), together.state_probs(), rtol=1e-11)


@pytest.mark.parametrize("slope", [0.3, -0.3])
@pytest.mark.parametrize("others", [{}, {"Well": 0.01}])
def test_an_exit_that_is_no_probability_is_refused(slope, others):
    with pytest.raises(hs.InputError, match="'Sick'"):
        model(others | {"Dead": slope * (hs.time + hs.time_in_state)}).simulate()


def occupancy_by_tunnel(staying, cycles, entering):
    """Return the share who are Sick, by boundary and tunnel. `staying` takes those two."""
    shares = np.zeros((cycles + 1, cycles + 1))
    for cycle in range(cycles):
        shares[cycle + 1, 0] = (1 - entering) ** cycle * entering
        shares[cycle + 1, 1:] = shares[cycle, :-1] * staying(cycle, np.arange(cycles))
    return shares


@pytest.mark.parametrize("cycles", [20, 150])  # Cells side by side, and one at a time.
@pytest.mark.parametrize("correction", ["trapezoid", "start", "end"])
def test_a_reward_on_both_clocks_is_summed_over_tunnels_and_cycles(cycles, correction, monkeypatch):
    monkeypatch.setattr(engine, "_BLOCK_WORK", 2**14)  # Several windows.
    fading = hs.Uniform(0.5, 2, name="fading")

    def utility(time, stay, fading):
        return 0.9**time * (1 - 0.3 * np.exp(-fading * stay)) + 0.01 * (stay > 0.55)

    def cost(time, stay):
        return 100 * stay + 10 * np.sqrt(time + stay)

    def cohort(draws, **options):
        return hs.CohortModel(
            {"Well": {"Sick": 0.05}, "Sick": {"Dead": 0.01 + 0.002 * hs.time}},
            strategies=["SOC"],
            utility={"Well": 0, "Sick": utility(hs.time, hs.time_in_state, fading)},
            costs={"Care": {"Sick": cost(hs.time, hs.time_in_state)}},
            discount=0.03,
            cycle_length=0.1,
            cycles=cycles,
            correction=correction,
        ).simulate(draws, seed=1, **options)

    psa = cohort(3, threads=1)
    shares = occupancy_by_tunnel(lambda cycle, _: 0.99 - 0.0002 * cycle, cycles, 0.05)
    years = np.arange(cycles + 1) / 10
    weights = 0.1 * 1.03**-years
    weights[[0, -1]] *= {"trapezoid": [0.5, 0.5], "start": [1, 0], "end": [0, 1]}[correction]
    for row in psa.totals().itertuples():
        qalys = shares * utility(years[:, None], years, psa.parameters["fading"][row.draw])
        expected = [weights @ x.sum(axis=1) for x in (qalys, shares * cost(years[:, None], years))]
        np.testing.assert_allclose([row.qalys, row.cost], expected, rtol=1e-12)
    pd.testing.assert_frame_equal(cohort(1).totals(), psa.totals().head(1), check_exact=True)


def test_a_value_need_not_be_defined_for_a_stay_that_is_never_valued():
    def care(correction):
        rows = {"Well": {"Sick": 0.5}, "Sick": {"Dead": 0.1}}
        costs = {"Care": {"Sick": 1 / (2 - hs.time_in_state)}}
        given = {"cycles": 2, "discount": 0, "correction": correction}
        return hs.CohortModel(rows, ["SOC"], costs=costs, **given).simulate().totals()["cost"][0]

    assert care("start") == pytest.approx(0.5 / 2)
    with pytest.raises(hs.InputError, match="time in state 2"):
        care("end")


def own_hazard(stay):
    return 0.6 * 0.7 * stay**-0.3


def waned(time, hazard):
    return hazard * np.interp(time, [1.03, 3], [0.5, 1])


def background(time):
    return 0.1 * np.exp(0.3 * time)


@pytest.mark.parametrize(
    ("modify", "hazard"),
    [
        (
            lambda own, floor, wane: wane(own).floor(floor),
            lambda t, u: np.maximum(waned(t, own_hazard(u)), background(t)),
        ),
        (
            lambda own, floor, wane: wane(own).hazard_ratio(0.8).floor(floor),
            lambda t, u: np.maximum(0.8 * waned(t, own_hazard(u)), background(t)),
        ),
        (
            lambda own, floor, wane: own.hazard_ratio(hs.where(hs.time < 2, 1, 3)).floor(floor),
            lambda t, u: np.maximum(np.where(t < 2, 0.5, 1.5) * own_hazard(u), background(t)),
        ),
        (
            lambda own, floor, wane: own.floor(floor).hazard_ratio(0.9**hs.time),
            lambda t, u: np.maximum(0.5 * own_hazard(u), background(t)) * 0.9**t,
        ),
    ],
)
def test_a_floor_among_changes_with_time_follows_the_hazards_integral(modify, hazard):
    own = hs.curve("weibull_ph", shape=0.7, scale=0.6, clock="reset")
    death = modify(
        own.hazard_ratio(hs.by("strategy", {"SOC": 1, "New": 0.5})),
        hs.curve("gompertz", shape=0.3, rate=0.1, clock="forward"),
        lambda curve: curve.wane(to="SOC", start=1.03, end=3),
    )
    rows = {"Well": {"Sick": 0.05}, "Sick": {"Dead": death}}
    cohort = hs.CohortModel(rows, ["SOC", "New"], cycle_length=1 / 12, cycles=72, discount=0)
    found = cohort.simulate().state_probs().query("strategy == 'New' and state == 'Sick'")["prob"]

    def staying(cycle, tunnels):
        # The midpoint rule in the fifth root of time, which tames the hazard's pole at 0.
        roots = (np.arange(2000) + 0.5) / 2000
        hazards = hazard((cycle + roots**5) / 12, (tunnels[:, None] + roots**5) / 12)
        return np.exp(-np.average(hazards, axis=1, weights=roots**4) / 12)

    np.testing.assert_allclose(found, occupancy_by_tunnel(staying, 72, 0.05).sum(axis=1), rtol=2e-7)
