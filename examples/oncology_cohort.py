"""Cancer as a Markov cohort: three treatments, from visits and published relative risks.

The setting follows Incerti and Jansen, "hesim: Health Economic Simulation Modeling and Decision
Analysis", on this package's own simulated trial.
"""

from pathlib import Path

import numpy as np

import hesimstats as hs


def relative_risk(new_1, new_2):
    """Take each new treatment's median and the standard error of its logarithm."""
    risks = [hs.LogNormal(meanlog=np.log(median), sdlog=se) for median, se in (new_1, new_2)]
    return hs.by("strategy", {"SOC": 1, "New 1": risks[0], "New 2": risks[1]})


def transitions(visits):
    """Fit standard care, and apply the relative risks to its probabilities per cycle."""
    fit = hs.panel_markov(
        "state ~ age + female",
        visits[visits["strategy_name"] == "SOC"],
        transitions={"Stable": ["Progression", "Death"], "Progression": ["Death"]},
        subject="patient_id",
        exact=True,  # Each change of state was recorded when it happened.
    ).fit()
    p = fit.probabilities()
    p["Stable"]["Progression"] *= relative_risk((0.80, 0.03), (0.71, 0.04))
    p["Stable"]["Death"] *= relative_risk((0.90, 0.02), (0.85, 0.03))
    return p


model = hs.CohortModel(
    transitions(hs.datasets.load("onc3p")),
    strategies={"strategy_name": ["SOC", "New 1", "New 2"], "price": [2000, 12_000, 15_000]},
    patients={"female": [1, 1, 0, 0], "age": [55, 65, 55, 65]},
    utility={"Stable": hs.Beta(mean=0.8, se=0.02), "Progression": hs.Beta(mean=0.6, se=0.05)},
    costs={
        "Drug": {"Stable": hs.column("price"), "Progression": 1500},
        "Medical": {
            "Stable": hs.Gamma(mean=2000, se=2000),
            "Progression": hs.Gamma(mean=9500, se=9500),
        },
    },
    discount=hs.Discount(0.03, compounding="continuous"),
    cycle_length=0.25,
    horizon=30,
)

if __name__ == "__main__":
    print(model.transition_matrix("New 1").round(4), end="\n\n")
    print(model.check(), end="\n\n")
    psa = model.simulate(draws=1000, seed=1)
    print(psa.summary(), end="\n\n")
    print(hs.cea(psa, comparator="SOC").summary(wtp=100_000), end="\n\n")

    Path("output").mkdir(exist_ok=True)
    model.plot().figure.savefig("output/oncology_cohort_diagram.png")
    psa.plot_states().savefig("output/oncology_cohort_states.png")
    print("The plots are saved in the folder output")
