"""The simulations behind the example data sets.

``python -m hesimstats.datasets._generate`` writes the CSV files again. Everything is drawn from
uniform numbers, whose stream NumPy keeps the same from one release to the next.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from hesimstats.datasets import _AGE_BANDS, _ONCOLOGY_ARMS, _TWO_ARMS, _YEAR_BANDS

Random = np.random.Generator


def _normal(rng: Random, n: int) -> np.ndarray:
    return np.sqrt(-2 * np.log1p(-rng.random(n))) * np.cos(2 * np.pi * rng.random(n))


def _weibull(rng: Random, shape: float, scale: np.ndarray) -> np.ndarray:
    return scale * (-np.log1p(-rng.random(len(scale)))) ** (1 / shape)


def _female(rng: Random, n: int, share: float = 0.5) -> np.ndarray:
    return (rng.random(n) < share).astype(int)


def _recorded(years: np.ndarray) -> np.ndarray:
    """Round up to four decimals, so that no time is zero."""
    return np.ceil(years * 1e4) / 1e4


def _oncology_trial(rng: Random, n: int = 3000) -> pd.DataFrame:
    """Return a row per patient of a three-arm trial with Weibull, clock-reset transitions."""
    arm = (3 * rng.random(n)).astype(int)
    female, age = _female(rng, n), np.round(60 + 5.5 * _normal(rng, n), 2)

    def stay(shape: float, scale: float, arms: list[float], sex: float, year: float) -> np.ndarray:
        log_ratio = np.take(arms, arm) + sex * female + year * (age - 60)
        return _recorded(_weibull(rng, shape, scale * np.exp(log_ratio)))

    progression = stay(2.0, 7.0, [0, 0.18, 0.27], -0.17, -0.016)
    death = stay(2.5, 10.5, [0, 0.14, 0.24], -0.08, -0.004)
    after_progression = stay(3.4, 9.0, [0, 0, 0], -0.09, -0.002)
    follow_up = np.minimum(_recorded(_weibull(rng, 1, np.full(n, 14.0))), 15)
    first = np.minimum.reduce([progression, death, follow_up])
    progressed = progression == first
    dies_at = np.where(progressed, np.round(progression + after_progression, 4), death)
    return pd.DataFrame(
        {
            "strategy_name": np.take(_ONCOLOGY_ARMS, arm),
            "female": female,
            "age": age,
            "patient_id": np.arange(1, n + 1),
            "strategy_id": arm + 1,
            "first": first,
            "progressed": progressed,
            "last": np.minimum(dies_at, follow_up),
            "died": dies_at <= follow_up,
        }
    )


def onc3(rng: Random) -> pd.DataFrame:
    """Return the trial with a row for each transition that a patient was at risk of."""
    trial = _oncology_trial(rng)
    later = trial[trial["progressed"]]
    stable = trial.assign(time_start=0.0, time_stop=trial["first"], origin="Stable")
    progressed = later.assign(time_start=later["first"], time_stop=later["last"])
    parts = [
        stable.assign(to="Progression", status=trial["progressed"], transition_id=1),
        stable.assign(to="Death", status=trial["died"] & ~trial["progressed"], transition_id=2),
        progressed.assign(origin="Progression", to="Death", status=later["died"], transition_id=3),
    ]
    rows = pd.concat(parts).sort_values(["patient_id", "transition_id"])
    rows = rows.rename(columns={"origin": "from"}).astype({"status": int})
    rows["time"] = (rows["time_stop"] - rows["time_start"]).round(4)
    who = ["from", "to", "strategy_name", "female", "age", "patient_id"]
    return rows[[*who, "time_start", "time_stop", "status", "transition_id", "strategy_id", "time"]]


def onc3p(rng: Random) -> pd.DataFrame:
    """Return the trial as the state seen at entry, at progression and at the last contact."""
    trial = _oncology_trial(rng)
    later = trial[trial["progressed"]]
    last_state = np.where(trial["died"], 3, 1 + trial["progressed"])
    parts = [
        trial.assign(time=0.0, state_id=1),
        later.assign(time=later["first"], state_id=2),
        trial.assign(time=trial["last"], state_id=last_state),
    ]
    rows = pd.concat(parts).sort_values(["patient_id", "time"])
    rows["state"] = rows["state_id"].map({1: "Stable", 2: "Progression", 3: "Death"})
    who = ["state", "strategy_name", "female", "age", "patient_id"]
    return rows[[*who, "time", "strategy_id", "state_id"]]


def patients(rng: Random, n: int = 1000) -> pd.DataFrame:
    """Return a population to simulate."""
    age = np.round(45 + 7 * _normal(rng, n), 2)
    return pd.DataFrame(
        {"patient_id": np.arange(1, n + 1), "age": age, "female": _female(rng, n, 0.51)}
    )


def psm4_survival(rng: Random, n: int = 1500) -> pd.DataFrame:
    """Return three ordered endpoints, each an exponential wait after the one before."""
    arm, female = np.arange(n) % 3, _female(rng, n)
    age = np.round(np.clip(55 * np.exp(0.25 * _normal(rng, n)), 18, 99), 2)
    pace = np.exp(np.take([0, 0.19, 0.27], arm) + 0.13 * female - 0.01 * (age - 55))
    follow_up = _recorded(_weibull(rng, 1, np.full(n, 11.0)))
    rows = pd.DataFrame({"female": female, "age": age, "strategy_id": arm + 1})
    reached = np.zeros(n)
    for number, mean_wait in enumerate([1.0, 0.8, 0.75], start=1):
        reached = np.round(reached + _recorded(_weibull(rng, 1, mean_wait * pace)), 4)
        rows[f"endpoint{number}_time"] = np.minimum(reached, follow_up)
        rows[f"endpoint{number}_status"] = (reached <= follow_up).astype(int)
    return rows


def psm4_costs_medical(rng: Random, n: int = 30) -> pd.DataFrame:
    """Return each patient's yearly cost in three states, from a gamma distribution of shape 10."""
    means = {"state1": 32_000, "state2": 29_000, "state3": 36_000}
    people = pd.DataFrame({"patient_id": np.arange(1, n + 1), "female": _female(rng, n)})
    parts = [
        people.assign(state_name=state, costs=mean * -np.log1p(-rng.random((10, n))).mean(axis=0))
        for state, mean in means.items()
    ]
    return pd.concat(parts).round({"costs": 2})


def multinom3_transitions(rng: Random, n: int = 10_000) -> pd.DataFrame:
    """Return up to 12 yearly moves among Healthy, Sick and Dead, from multinomial logits."""
    arm, female = (rng.random(n) < 0.5).astype(int), _female(rng, n, 0.52)
    age = np.round(18 + 82 * rng.random(n) ** 1.55, 1)
    band = np.digitize(age, [40, 60])
    people = pd.DataFrame(
        {
            "patient_id": np.arange(1, n + 1),
            "strategy_id": arm + 1,
            "strategy_name": np.take(_TWO_ARMS, arm),
            "age": age,
            "age_cat": np.take(_AGE_BANDS, band),
            "female": female,
        }
    )
    # Odds against staying put.
    falls_sick = np.exp(-0.28 - 0.31 * arm - 0.17 * female + np.take([0, 0.08, 0.3], band))
    dies_healthy = np.exp(-0.2 - 0.29 * arm - 0.19 * female + np.take([0, 0.12, 0.39], band))
    dies_sick = np.exp(-0.08 - 0.1 * arm - 0.23 * female + np.take([0, 0.24, 0.36], band))
    states, state, years = np.array(["Healthy", "Sick", "Dead"]), np.zeros(n, int), []
    for year in range(1, 13):
        sick = np.where(state == 0, falls_sick, 0)
        dead = np.where(state == 0, dies_healthy, dies_sick)
        pick = rng.random(n) * (1 + sick + dead)
        after = np.select([state == 2, pick < dead, pick < dead + sick], [2, 2, 1], state)
        moves = people.assign(year=year, state_from=states[state], state_to=states[after])
        years.append(moves[state < 2].assign(year_cat=_YEAR_BANDS[(year >= 3) + (year >= 7)]))
        state = after
    return pd.concat(years)


# The seeds were chosen to give the row counts of the R data sets with these names. That of
# the trial also gives its standard-care arm, fitted as visits, an interior maximum.
SEEDS: dict[Callable[[Random], pd.DataFrame], int] = {
    onc3: 14,
    onc3p: 14,
    patients: 1,
    psm4_survival: 1,
    psm4_costs_medical: 1,
    multinom3_transitions: 532,
}


def write(folder: Path) -> None:
    """Write every simulated data set into a folder."""
    for simulate, seed in SEEDS.items():
        rows = simulate(np.random.Generator(np.random.PCG64(seed)))
        rows.to_csv(folder / f"{simulate.__name__}.csv", index=False, lineterminator="\n")


if __name__ == "__main__":
    write(Path(__file__).parent)
