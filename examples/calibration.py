"""Calibration: a cancer's natural history, fitted to targets, and a decision on screening.

Nobody observes when a tumour starts, or how long it stays silent. The targets are made up.
"""

from pathlib import Path

import pandas as pd

import hesimstats as hs

# The unobserved rates, with priors as wide as anyone would believe.
onset = hs.Uniform(0.001, 0.02, name="onset")
surfacing = hs.LogNormal(median=0.3, ci=(0.08, 1.1), name="surfacing")
mortality = hs.Gamma(mean=0.2, se=0.1, name="cancer death")
# What screening does is known from elsewhere, and moves no target.
found = hs.Gamma(mean=0.4, se=0.08, name="detection")
detection = hs.by("strategy", {"No screening": 0, "Screening": found})
benefit = hs.LogNormal(median=0.4, ci=(0.25, 0.64), name="early treatment")
other = 0.02

model = hs.CohortModel(
    hs.from_rates(
        {
            "Well": {"Silent": onset, "Dead": other},
            "Silent": {"Clinical": surfacing, "Found early": detection, "Dead": other},
            "Clinical": {"Dead": other + mortality},
            "Found early": {"Dead": other + mortality * benefit},
        }
    ),
    strategies=["No screening", "Screening"],
    utility={"Well": 0.85, "Silent": 0.85, "Clinical": hs.Beta(a=60, b=40), "Found early": 0.75},
    costs={
        "Screening": {"Well": hs.by("strategy", {"No screening": 0, "Screening": 120})},
        "Care": {"Clinical": hs.Gamma(mean=9000, se=1500), "Found early": 5000},
    },
    outcomes={"Diagnoses": hs.once(1, entering="Clinical")},
    discount=0.035,
    horizon=50,
)

# An autopsy series, a registry's cumulative cases and a survey, all without screening.
measures = {
    "silent": hs.share("Silent", among="alive"),
    "diagnosed": "Diagnoses",
    "living with cancer": hs.share("Clinical", among="alive"),
}
targets = pd.DataFrame(
    [
        {"measure": "silent", "time": 5, "count": 14, "size": 800},
        {"measure": "silent", "time": 20, "count": 17, "size": 700},
        {"measure": "diagnosed", "time": 5, "count": 62, "exposure": 5000},
        {"measure": "diagnosed", "time": 10, "count": 171, "exposure": 5000},
        {"measure": "diagnosed", "time": 20, "count": 395, "exposure": 5000},
        {"measure": "living with cancer", "time": 10, "value": 0.021, "se": 0.003},
        {"measure": "living with cancer", "time": 20, "value": 0.031, "se": 0.004},
    ]
)

if __name__ == "__main__":
    fit = hs.calibrate(model, targets, measures=measures, seed=1)
    print(fit.summary(), end="\n\n")

    psa = fit.model.simulate(draws=2000, seed=1)
    print(hs.cea(psa).summary(wtp=30_000), end="\n\n")
    unobserved = {"natural history": list(fit.draws), "early treatment": "early treatment"}
    print(hs.evppi(psa, of=unobserved, wtp=30_000), end="\n\n")

    Path("output").mkdir(exist_ok=True)
    fit.plot().savefig("output/calibration_targets.png")
    fit.plot_parameters().savefig("output/calibration_parameters.png")
    hs.one_way(fit.model, wtp=30_000).plot().figure.savefig("output/calibration_tornado.png")
    print("The plots are saved in the folder output")
