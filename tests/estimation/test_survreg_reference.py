"""Every survival fit of the reference files, from no starting values."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hesimstats as hs

# Cases are listed before any fixture runs. Without the file, a stand-in meets the skip in `shared`.
_FILE = Path(__file__).resolve().parents[3] / "shared" / "reference" / "survival.json"
REFERENCE = json.loads(_FILE.read_text()) if _FILE.exists() else {}


def cases(key):
    listed = REFERENCE.get(key, [{"id": "absent"}])
    return pytest.mark.parametrize("case", listed, ids=lambda case: case["id"])


def read(shared, case):
    data = pd.read_csv(shared / "data" / case["data"], float_precision="round_trip")
    for name, code in case.get("derived", {}).items():
        data[name] = eval(code, {"np": np, "i": np.arange(len(data)), **data})
    for name, value in case.get("filter", {}).items():
        data = data[data[name] == value].copy()
    for name, levels in case.get("levels", {}).items():
        data[name] = pd.Categorical(data[name].astype(str), levels)
    return data


def model_of(case, data):
    response, dist = case["response"], case["distribution"]
    if dist == "spline":
        dist = hs.Spline(k=case["k"], scale=case["scale"])
    elif dist == "piecewise_exponential":
        dist = hs.Piecewise(case["starts"])
    parts = [
        response[key] for key in ("entry", "time", "event", "lower", "upper") if key in response
    ]
    left = f"{'Interval' if 'lower' in response else 'Surv'}({', '.join(parts)})"
    (_, main), *others = case["covariates"].items()
    return hs.survreg(
        f"{left} ~ {' + '.join(main)}",
        data,
        dist=dist,
        ancillary=dict(others),
        weights=response.get("weights"),
        background=response.get("background_hazard"),
        cure=case.get("cure"),
        time_unit="days" if case["id"].endswith("_days") else "years",
    )


def name_of(coefficient):
    term = coefficient["term"].replace("(Intercept)", "Intercept").replace("[", "[T.")
    return f"{coefficient['parameter']}:{term}"


@cases("fits")
def test_fit(shared, case):
    # The reference takes fractional weights as frequencies.
    cov_type = "nonrobust" if "weights" in case["response"] else None
    with hs.meant("time_origin"):  # On the scale of age, the reference predicts from birth.
        fit = model_of(case, read(shared, case)).fit(cov_type)
    expected = pd.DataFrame(case["coefficients"], index=map(name_of, case["coefficients"]))
    names = expected.index
    assert sorted(fit.params.index) == sorted(names)
    assert fit.nobs == case["n_rows"]
    assert fit.llf == pytest.approx(case["log_likelihood"], abs=1e-6)
    assert fit.aic == pytest.approx(case["aic"], abs=2e-6)
    assert fit.model.loglike(expected["estimate"]) == pytest.approx(fit.llf, abs=1e-6)
    assert ((fit.params - expected["estimate"]) / expected["se"]).abs().max() < 1e-4
    scale = np.outer(expected["se"], expected["se"])
    assert (
        np.abs((fit.cov_params().loc[names, names] - np.array(case["covariance"])) / scale).max(
            axis=None
        )
        < 1e-3
    )
    if "knots" in case:
        assert fit.model.family.knots == pytest.approx(case["knots"])

    for known in case["predictions"]:
        row, times = known["covariates"], known["times"]
        assert fit.predict(row, times).estimate.tolist() == pytest.approx(
            known["survival"], abs=2e-5
        )
        hazard = fit.predict(row, times, "hazard").estimate
        assert hazard.tolist() == pytest.approx(known["hazard"], rel=1e-3)
        mean = fit.predict(row, times[-1], "restricted_mean").estimate.item()
        assert mean == pytest.approx(known["restricted_mean"], rel=1e-4)


@cases("no_interior_optimum")
def test_an_edge_is_approached_and_named(shared, case):
    with pytest.warns(hs.ConvergenceWarning, match="maximum in 'P:Intercept':"):
        fit = model_of(case, read(shared, case)).fit()
    assert not fit.converged
    assert -1e-5 < fit.llf - case["log_likelihood"] < 1e-8
