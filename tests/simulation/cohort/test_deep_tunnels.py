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
        (lambda own, floor, wane: wane(own), lambda t, u: waned(t, own_hazard(u))),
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
def test_changes_with_time_follow_the_hazards_integral(modify, hazard, monkeypatch):
    own = hs.curve("weibull_ph", shape=0.7, scale=0.6, clock="reset")
    death = modify(
        own.hazard_ratio(hs.by("strategy", {"SOC": 1, "New": 0.5})),
        hs.curve("gompertz", shape=0.3, rate=0.1, clock="forward"),
        lambda curve: curve.wane(to="SOC", start=1.03, end=3),
    )
    rows = {"Well": {"Sick": 0.05}, "Sick": {"Dead": death}}

    def staying(cycle, tunnels):
        # The midpoint rule in the fifth root of time, which tames the hazard's pole at 0.
        roots = (np.arange(2000) + 0.5) / 2000
        hazards = hazard((cycle + roots**5) / 12, (tunnels[:, None] + roots**5) / 12)
        return np.exp(-np.average(hazards, axis=1, weights=roots**4) / 12)

    expected = occupancy_by_tunnel(staying, 72, 0.05).sum(axis=1)
    monkeypatch.setattr(engine, "_BLOCK_WORK", 2**14)  # Some windows come after the last change.
    for many in (10**9, 8):
        monkeypatch.setattr(chain, "_MANY_TUNNELS", many)
        cohort = hs.CohortModel(rows, ["SOC", "New"], cycle_length=1 / 12, cycles=72, discount=0)
        found = cohort.simulate().state_probs().query("strategy == 'New' and state == 'Sick'")
        np.testing.assert_allclose(found["prob"], expected, rtol=2e-7)


@pytest.mark.parametrize("clock", ["reset", "forward"])
def test_each_patient_meets_the_end_of_a_life_table_that_competes_with_a_curve(clock):
    with hs.meant("table_end"):
        table = hs.life_table({"age": range(60, 70), "all": [0.1] * 10})
    rate = hs.Uniform(0.2, 0.4, name="rate") * hs.by("strategy", {"SOC": 1, "New": 0.5})
    onward = hs.curve("gompertz", shape=-0.5, rate=rate, clock=clock)
    cohort = hs.CohortModel(
        {"Well": {"Sick": 0.01}, "Sick": {"Lost": onward, "Dead": table.curve()}},
        ["SOC", "New"],
        patients=pd.DataFrame({"age": [61.0, 64.0]}),
        alive=["Well", "Sick", "Lost"],
        utility={"Well": 0, "Sick": 0, "Lost": 1},
        cycle_length=1 / 16,
        cycles=160,
        discount=0,
    )
    psa = cohort.simulate(3, seed=1, threads=1)

    def years_lost(rate, age):
        def leaving(cycle, tunnels):
            clocks = tunnels if clock == "reset" else cycle + 0 * tunnels
            return rate * 2 * np.exp(-clocks / 32) * -np.expm1(-1 / 32)

        def dying(cycle):
            # In its last cycle, the table takes whoever the other curve leaves.
            left = (70 - age) * 16 - cycle
            return -np.log(0.9) / 16 if left > 1 else 0.0 if left == 1 else np.inf

        def staying(cycle, tunnels):
            return np.exp(-leaving(cycle, tunnels) - dying(cycle)) * (cycle + 1 < (70 - age) * 16)

        lost, shares = [0.0], occupancy_by_tunnel(staying, 160, 0.01)
        for cycle in range(160):
            own = leaving(cycle, np.arange(161))
            total = own + dying(cycle)
            lost.append(lost[-1] + shares[cycle] @ (own / total * -np.expm1(-total)))
        return np.trapezoid(lost, dx=1 / 16)

    for row in psa.totals().itertuples():
        rate = psa.parameters["rate"][row.draw] * {"SOC": 1, "New": 0.5}[row.strategy]
        assert row.qalys == pytest.approx((years_lost(rate, 61) + years_lost(rate, 64)) / 2, 1e-8)
    first = cohort.simulate(1, seed=1).totals()
    pd.testing.assert_frame_equal(first, psa.totals().head(2), check_exact=True)


def test_a_formula_of_a_chance_need_only_hold_for_stays_that_can_happen():
    chance = DEATH.cycle_probability()
    plain, inverted = (model({"Dead": x}).simulate().totals() for x in (chance, 1 / (1 / chance)))
    pd.testing.assert_frame_equal(plain, inverted, rtol=1e-12)
    per_death = model({"Dead": DEATH}).replace(utility={"Well": 0, "Sick": 1e-3 / chance})
    assert np.isfinite(per_death.simulate().totals()["qalys"]).all()


@pytest.mark.parametrize("cycles", [30, 140])
def test_a_steady_rate_by_time_of_entry_competes_with_a_life_table_to_its_end(cycles):
    with hs.meant("table_end"):
        table = hs.life_table({"age": range(60, 65), "all": [0.1] * 5})
    onward = hs.curve("exponential", rate=0.1 * 1.2**hs.entry_time)
    rows = {"Well": {"Sick": 0.05}, "Sick": {"Lost": onward, "Dead": table.curve(age=60)}}
    cohort = hs.CohortModel(
        rows, ["SOC"], alive=["Well", "Sick", "Lost"], cycle_length=0.25, cycles=cycles, discount=0
    )

    def staying(cycle, tunnels):
        return np.exp(-0.025 * 1.2 ** ((cycle - tunnels) / 4)) * 0.9**0.25 * (cycle < 19)

    found = cohort.simulate().state_probs().query("state == 'Sick'")["prob"]
    np.testing.assert_allclose(found, occupancy_by_tunnel(staying, cycles, 0.05).sum(axis=1), 1e-12)


def test_a_run_has_the_same_bits_whatever_the_model_ran_before():
    cohort = model({"Well": CURE, "Dead": DEATH}).replace(costs=None)
    first, again = (cohort.simulate(4, seed=1, threads=n).totals() for n in (1, 2))
    pd.testing.assert_frame_equal(first, again, check_exact=True)
