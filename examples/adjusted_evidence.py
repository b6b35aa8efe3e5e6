"""Switching and MAIC: from a trial, a published comparator and EQ-5D answers, to an ICER.

All the data are simulated, and the "published" figures are invented. Our trial compares New with
usual care (SOC), whose patients may switch to New when they progress. Rival was compared with SOC
in another trial, with no switching and in older and frailer patients, in whom New works less well.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import hesimstats as hs

RIVALS_PATIENTS = {"age": {"mean": 65, "sd": 8}, "frail": 0.45}
RIVALS_RATIOS = {
    "pfs": hs.LogNormal(median=0.80, ci=(0.71, 0.90), name="Rival's PFS ratio"),
    "os": hs.LogNormal(median=0.85, ci=(0.75, 0.96), name="Rival's OS ratio"),
}
DRAWS = 500


def simulated_trial(rng, n=500):
    """Return a row for each patient, in years."""
    age, frail, is_new = rng.normal(61, 9, n), rng.binomial(1, 0.3, n), np.arange(n) < n // 2
    untreated = rng.weibull(1.5, n) * 1.7 * np.exp(-0.01 * (age - 61) - 0.3 * frail)
    progression = untreated * rng.uniform(0.3, 0.7, n)
    switches = ~is_new & (rng.random(n) < 0.75)
    stretch = np.exp(0.6 - 0.15 * frail)  # Of the time from the first dose of New.
    start = np.where(is_new, 0, np.where(switches, progression, untreated))
    death, cutoff = start + (untreated - start) * stretch, rng.uniform(3.5, 5, n)
    progression = np.where(is_new, progression * stretch, progression)
    return pd.DataFrame(
        {
            "patient_id": np.arange(n),
            "arm": pd.Categorical(np.where(is_new, "New", "SOC"), ["SOC", "New"]),
            "age": age,
            "frail": frail,
            "pfs_time": np.minimum(progression, cutoff),
            "pfs_status": progression <= cutoff,
            "os_time": np.minimum(death, cutoff),
            "os_status": death <= cutoff,
            "switch_time": np.where(switches & (progression < cutoff), progression, np.nan),
            "censor_time": cutoff,
        }
    )


def simulated_answers(rng, trial):
    """Return EQ-5D-5L answers each quarter, after which the sickest often stop answering."""
    visits = trial.assign(health=rng.normal(0, 0.8, len(trial)) + 0.3 * trial["frail"])
    visits = visits.merge(pd.DataFrame({"time": np.arange(9) / 4}), how="cross")
    visits = visits.query("time < os_time").reset_index(drop=True)
    has_progressed = visits["time"] >= visits["pfs_time"]
    ill = visits["health"] + 0.6 * has_progressed
    answers = visits[["patient_id", "time", "frail"]].assign(
        state=np.where(has_progressed, "Progression", "Stable")
    )
    for dimension in ("mo", "sc", "ua", "pd", "ad"):
        latent = ill + rng.normal(0, 0.7, len(ill))
        answers[dimension] = 1 + np.digitize(latent, [0.3, 1.2, 2.0, 2.8])
    leaves = 1 * (rng.random(len(ill)) < 0.03 + 0.25 * (ill > 1))
    return answers[leaves.groupby(visits["patient_id"]).cumsum() == leaves]


rng = np.random.default_rng(2)
trial = simulated_trial(rng)
answers = simulated_answers(rng, trial)

# Take out the switching, then weight both arms to the population of Rival's trial.
unswitched = hs.adjust_switching(
    "Surv(os_time, os_status) ~ arm",
    trial,
    method="rpsftm",
    control="SOC",
    switch="switch_time",
    censor="censor_time",
)
matched = hs.match(unswitched, RIVALS_PATIENTS)
formulas = {end: f"Surv({end}_time, {end}_status) ~ arm" for end in ("pfs", "os")}
survival = hs.partsurv(formulas, matched, dist="weibull_ph", name="Survival").fit()

answers["utility"] = hs.eq5d(answers, "UK 5L")
mixed = hs.regress("utility ~ state + frail", answers, subject="patient_id", random=True)
utility = mixed.fit(name="Utility").standardize(target={"frail": RIVALS_PATIENTS["frail"]})


def model_of(fit):
    """Return the model. Rival's published ratios act on SOC, the arm that the trials share."""
    curves = {}
    for end, ratio in RIVALS_RATIOS.items():
        usual, new = fit[end].given(arm="SOC"), fit[end].given(arm="New")
        curves[end] = hs.by("strategy", {"Rival": usual.hazard_ratio(ratio), "New": new})
    return hs.PartitionedSurvivalModel(
        curves,
        states=["Stable", "Progression", "Death"],
        strategies=["Rival", "New"],
        utility=utility,
        costs={
            "Drug": {"Stable": hs.by("strategy", {"Rival": 12_000, "New": 20_000})},
            "Care": {"Stable": 2000, "Progression": hs.Gamma(mean=8000, se=800)},
        },
        discount=0.035,
        cycle_length=1 / 12,
        horizon=15,
    )


def spread(psa):
    """Return the distribution of the QALYs that New gains over Rival."""
    totals = psa.totals().pivot(index="draw", columns="strategy", values="qalys")
    gain = totals["New"] - totals["Rival"]
    lower, upper = gain.quantile([0.025, 0.975])
    return {"mean": gain.mean(), "sd": gain.std(), "lower": lower, "upper": upper}


if __name__ == "__main__":
    print(unswitched.summary(), matched.summary(), sep="\n\n", end="\n\n")

    # Each resample estimates psi again, matches again, and refits both curves.
    resampled = survival.bootstrap(DRAWS, seed=1)
    psa = model_of(resampled).simulate(DRAWS, seed=1)
    cea = hs.cea(psa, comparator="Rival")
    print(cea.summary(wtp=30_000), end="\n\n")

    # The usual shortcut: the adjusted table is fitted as if it had been observed.
    as_known = hs.partsurv(formulas, matched.frame, dist="weibull_ph", weights="weight").fit()
    shortcut = model_of(as_known).simulate(DRAWS, seed=1)
    gains = pd.DataFrame({"Adjustment repeated": spread(psa), "Taken as known": spread(shortcut)})
    print("QALYs that New gains over Rival", gains.T.round(3), sep="\n")
    wider = gains.loc["sd", "Adjustment repeated"] / gains.loc["sd", "Taken as known"] - 1
    print(f"The PSA is {wider:.0%} wider than with the adjustment taken as known.")
    errors = [fit.bse["os:scale:arm[T.New]"] for fit in (resampled, as_known)]
    print("The error of the log hazard ratio for death is {:.3f}, not {:.3f}.".format(*errors))

    Path("output").mkdir(exist_ok=True)
    unswitched.plot().savefig("output/adjusted_evidence_switching.png")
    matched.plot().savefig("output/adjusted_evidence_matching.png")
    print("The plots are saved in the folder output")
