"""The quick form of the coverage study. Its bounds are about three Monte Carlo errors wide."""

import pytest

from tests.studies.coverage import replicate, summarise
from tests.studies.trials import TRIALS, Trial

QUICK = {"datasets": 25, "bootstrapped": 3, "resamples": 40}


def faults(rows):
    figures = summarise(rows)
    both = rows.pivot_table("se", ["dataset", "term"], "kind").dropna()
    checks = {
        "converged": rows["converged"].all(),
        "bias": figures["bias"] < 0.8,
        "standard errors": 0.72 < figures["normal_ratio"] < 1.4,
        "normal coverage": figures["normal"] > 0.85,
        "bootstrap errors": 0.82 < (both["bootstrap"] / both["normal"]).mean() < 1.2,
        "bootstrap coverage": figures["bootstrap"] > 0.6,
    }
    return [name for name, passed in checks.items() if not passed]


@pytest.mark.parametrize("name", TRIALS)
def test_the_truth_is_recovered_and_covered(name):
    assert faults(replicate(name, **QUICK)) == []


def test_the_study_notices_a_wrong_estimate_and_wrong_errors(monkeypatch):
    trial = TRIALS["regress gaussian"]
    shifted = {term: value + 0.05 for term, value in trial.truth.items()}
    monkeypatch.setitem(TRIALS, "shifted", Trial(trial.model, shifted))
    rows = replicate("shifted", **QUICK)
    assert {"bias", "normal coverage", "bootstrap coverage"} <= set(faults(rows))
    rows.loc[rows["kind"] == "normal", "se"] /= 2
    assert {"standard errors", "bootstrap errors"} <= set(faults(rows))
