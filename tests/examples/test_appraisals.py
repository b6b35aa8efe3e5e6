"""The two appraisals, against their arithmetic written out with NumPy alone."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import hesimstats as hs

EXAMPLES = Path(__file__).parents[2] / "examples"
DEATHS = hs.datasets.load("life_table_us_2019").set_index("age")


def norm(age, male):
    return 0.9508566 + 0.0212126 * male - 0.0002587 * age - 0.0000332 * age**2


def test_the_new_drug_in_the_oncology_appraisal():
    example = runpy.run_path(str(EXAMPLES / "appraisal.py"))
    model = example["build_model"]()
    base = model.parameters().set_index("name")["base"]
    found = model.simulate().totals().iloc[2]

    edges = np.linspace(0, 30, 108_001)
    t, step = (edges[1:] + edges[:-1]) / 2, edges[1]
    rates = -np.log1p(-DEATHS.loc[64 + t.astype(int), ["male", "female"]].to_numpy())
    alive = [0.55, 0.45] * np.exp(-(rates.cumsum(axis=0) - rates / 2) * step)
    background = (alive * rates).sum(axis=1) / alive.sum(axis=1)

    def survival(endpoint, at):
        shape, scale = (np.exp(base[f"{endpoint}[{p}:Intercept]"]) for p in ("shape", "scale"))
        power = (12 * t / scale) ** shape
        hazard = shape / t * (power if endpoint == "pfs" else power / (1 + power))
        ratio = np.interp(t, [3, 5], [np.exp(base[f"{endpoint} ratio[log_ratio:New drug]"]), 1])
        cumhaz = np.append(0, np.maximum(hazard * ratio, background).cumsum() * step)
        return np.exp(-np.interp(at, edges, cumhaz))

    months = np.arange(361) / 12
    pfs, os, discount = survival("pfs", months), survival("os", months), 1.035**-months
    utility = (0.76 * pfs + 0.62 * (os - pfs)) * norm(64 + months, 0.55) / norm(64, 0.55)
    events = 12 / 300 * 0.004 + 18 / 300 * 0.011
    doses = 21 / 365.25 * np.arange(35)
    treated = np.minimum(np.exp(-((12 * doses / 11) ** 1.1)), survival("pfs", doses))
    # Doses of 104, 122, 140, 158, 176 and 204 mg, in whole units of 50 mg at 500 each.
    vials = 500 * np.dot([3, 3, 3, 4, 4, 5], example["PATIENTS"]["share"])
    expected = {
        "life_years": np.trapezoid(os * discount, months),
        "qalys": np.trapezoid(utility * discount, months) - events,
        "Drug": vials * treated @ 1.035**-doses,
        "Later therapy": 0.45 * 9000 * -np.diff(pfs) @ discount[1:],
        "End of life": 6500 * -np.diff(os) @ discount[1:],
    }
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=1e-5)


def test_attacks_in_the_chronic_disease_follow_age_history_and_the_sequence():
    model = runpy.run_path(str(EXAMPLES / "chronic_disease.py"))["build_model"]()
    man = model.replace(patients={"age": [60], "female": [0]})
    paths = man.simulate(replicates=8000, keep_paths=True, step=10).paths
    paths = paths[paths["strategy"] == "Step up"]
    before = (paths["from"] == "Attack").groupby(paths["replicate"]).cumsum().clip(upper=3)
    for attacks, effect in enumerate([1, 0.85, 0.65, 0.65]):
        stays = paths[(paths["from"] == "Stable") & (before == attacks)]
        rate = 0.035 * 1.4 ** (stays["start"] / 10) * 1.6**attacks * effect
        expected = rate @ (stays["stop"] - stays["start"])
        assert expected > 500, "too few attacks to tell"
        assert (stays["to"] == "Attack").sum() == pytest.approx(expected, abs=3.5 * expected**0.5)
    coarse, fine = (man.simulate(replicates=200, step=s).totals()["qalys"] for s in (10, 0.25))
    np.testing.assert_allclose(coarse, fine, rtol=1e-6)
