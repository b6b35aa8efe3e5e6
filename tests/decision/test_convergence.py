import numpy as np
import pytest

import hesimstats as hs


def test_running_means_and_errors(psa):
    result = hs.convergence(psa, 30_000)
    first = hs.cea(psa).increments().query("strategy == 'Newer' and draw < 50")
    inmb = 30_000 * first["incremental_qalys"] - first["incremental_cost"]
    row = result.frame.query("strategy == 'Newer' and outcome == 'incremental_nmb' and draws == 50")
    assert list(row[["mean", "se"]].iloc[0]) == pytest.approx([inmb.mean(), inmb.sem()])
    assert result.evpi["evpi"] == hs.cea(psa, 30_000).evpi()["evpi"][0]
    assert result.final["noise_share"].isna().all()  # A table cannot say.
    assert result.plot().lines[1].get_ydata()[-1] == result.final["mean"].iloc[-1]


def test_a_cohort_has_no_patient_noise(model_of_kind):
    result = hs.convergence(model_of_kind("cohort").simulate(20, 1), 5000)
    assert (result.final["noise_share"] == 0).all()


def test_patient_noise_is_measured_and_its_effect_on_evpi_reported():
    # A life is exponential with mean and variance 1. New gains a share of it, at a fixed cost.
    gain = hs.by("strategy", {"Old": 0, "New": 0.5})
    cost = hs.once(hs.by("strategy", {"Old": 0, "New": hs.Normal(500, 100)}))
    model = hs.IndividualModel(
        {"Alive": {"Dead": hs.curve("exponential", rate=1)}},
        strategies=["Old", "New"],
        utility=gain,
        costs={"Drug": cost},
        discount=0,
    )
    with pytest.warns(hs.ModelWarning, match="inflates the EVPI"):
        noisy = hs.convergence(model.simulate(2000, 1, replicates=25), 1000)
    # Noise has variance 500**2 / 25, as much as the cost has.
    assert list(noisy.final["noise_share"]) == pytest.approx([0, 1, 0.5], abs=0.1)
    assert noisy.evpi["without_noise"] == pytest.approx(100 / np.sqrt(2 * np.pi), rel=0.15)
    quiet = hs.convergence(model.simulate(100, 1, replicates=5000), 1000)
    assert quiet.final["noise_share"].iloc[-1] < 0.02


def test_a_base_case_is_refused(model_of_kind):
    with pytest.raises(hs.InputError, match="draws=1000"):
        hs.convergence(model_of_kind("decision").simulate(), 1)
