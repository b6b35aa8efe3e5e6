"""Cancer as a microsimulation: from a trial's patients to a decision, by a multi-state model."""

from pathlib import Path

import numpy as np

import hesimstats as hs

arms = "Surv(time, status) ~ strategy_name + female + age"
fit = hs.multistate(
    {
        "Stable": {"Progression": arms, "Death": arms},
        "Progression": {"Death": "Surv(time, status) ~ female + age"},
    },
    hs.datasets.load("onc3"),
    dist="weibull",
    clock="reset",
).fit()
print(fit.summary(), end="\n\n")

model = hs.IndividualModel(
    fit,  # Or fit.bootstrap(1000, seed=1), with subject="patient_id" in the call above.
    strategies={"strategy_name": ["SOC", "New 1", "New 2"]},
    patients=hs.datasets.load("patients"),
    utility={"Stable": hs.Beta(mean=0.8, se=0.02), "Progression": hs.Beta(mean=0.6, se=0.05)},
    costs={
        "Drug": {
            "Stable": hs.by("strategy", {"SOC": 2000, "New 1": 12000, "New 2": 15000}),
            "Progression": hs.steps(hs.time_in_state, {0: 1500, 0.25: 1200}),
        },
        "Medical": {
            "Stable": hs.Gamma(mean=2000, se=2000),
            "Progression": hs.Gamma(mean=9500, se=9500),
        },
    },
    discount=hs.Discount(0.03, compounding="continuous"),
    max_age=100,
)
psa = model.simulate(draws=1000, seed=1, times=np.arange(361) / 12)
print(psa.summary(), end="\n\n")

cea = hs.cea(psa, wtp=np.arange(0, 250_001, 500), comparator="SOC")
print(cea.summary(wtp=100_000), end="\n\n")

folder = Path("output/oncology_individual")
folder.mkdir(parents=True, exist_ok=True)
plots = {
    "plane": cea.plot_plane(wtp=100_000),
    "states": psa.plot_states(),
    "acceptability": cea.plot_ceac(),
    "acceptability_frontier": cea.plot_ceaf(),
    "evpi": cea.plot_evpi(),
}
for name, plot in plots.items():
    plot.figure.savefig(folder / f"{name}.png", dpi=150)
print(f"The plots are saved in the folder {folder}")
