"""Value of information: is more research worth its cost, on what, and how much of it?

The inputs are made up.
"""

from pathlib import Path

import hesimstats as hs

new = hs.column("strategy") == "New"
relapse = hs.Gamma(mean=0.25, se=0.03, name="relapse rate")
ratio = hs.LogNormal(median=0.72, ci=(0.52, 1.0), name="hazard ratio")
rates = {
    "Remission": {"Relapse": relapse * hs.where(new, ratio, 1), "Dead": 0.02},
    "Relapse": {"Dead": hs.Gamma(mean=0.3, se=0.04, name="death rate")},
}
model = hs.CohortModel(
    hs.from_rates(rates),
    strategies=["Old", "New"],
    utility={"Remission": hs.Beta(mean=0.8, se=0.04), "Relapse": hs.Beta(mean=0.5, se=0.08)},
    costs={"Drug": {"Remission": 5200 * new}, "Care": {"Relapse": hs.Gamma(mean=8000, se=2000)}},
    discount=0.035,
    horizon=40,
)
psa = model.simulate(draws=10_000, seed=1)
cea = hs.cea(psa, wtp=range(0, 60_001, 500), currency="£")
print(cea.summary(wtp=30_000), end="\n\n")

# No research can be worth more than perfect information on everything.
people = hs.beneficiaries(1500, years=15, discount=0.035, delay=4)
print(cea.evpi(population=people).query("wtp == 30_000").round().to_string(index=False), end="\n\n")

ranking = hs.evppi(psa, wtp=30_000)
print(ranking, end="\n\n")

# The hazard ratio leads, so value a trial: two arms of n patients, followed for two years.
trial = hs.evsi(
    psa,
    hs.survival_study([relapse, relapse * ratio], follow_up=2),
    n=[25, 50, 100, 200, 300, 400, 600, 800, 1200],
    wtp=30_000,
    seed=1,
    population=people,
    cost=(2_000_000, 10_000),
)
print(trial, end="\n\n")

folder = Path("output/value_of_information")
folder.mkdir(parents=True, exist_ok=True)
plots = {"evpi": cea.plot_evpi(), "evppi": ranking.plot(), "sample_size": trial.plot()}
for name, plot in plots.items():
    plot.figure.savefig(folder / f"{name}.png", dpi=150)
print(f"The plots are saved in the folder {folder}")
