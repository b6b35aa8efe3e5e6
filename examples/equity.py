"""Health and equity: screening for all, or with outreach to deprived areas.

The inputs are made up.
"""

from pathlib import Path

import pandas as pd

import hesimstats as hs

names = ["Most deprived", "Middle", "Least deprived"]
areas = pd.DataFrame(
    {
        "area": pd.Categorical(names, categories=names),
        "people": [300_000, 400_000, 300_000],
        "invited": [30_000, 40_000, 30_000],
        "baseline": [63.0, 70.0, 75.0],  # Quality-adjusted life expectancy at birth.
        "displaced": [0.38, 0.38, 0.24],  # Who loses when money is taken from other care.
        "risk": [0.012, 0.009, 0.007],
        "uptake": [0.30, 0.55, 0.75],
        "reached": [0.35, 0.05, 0.0],  # The further share that outreach brings in.
    }
)
uptake, reached = hs.column("uptake"), hs.column("reached")
screened = hs.by(
    "strategy", {"No screening": 0, "Invitation": uptake, "Outreach": uptake + reached}
)
ratio = hs.LogNormal(median=0.7, ci=(0.6, 0.82), name="relative risk")
outreach = (hs.column("strategy") == "Outreach") * reached * hs.Gamma(mean=9000, se=1000)

model = hs.CohortModel(
    {
        "Well": {"Ill": hs.column("risk") * (1 - screened * (1 - ratio)), "Dead": 0.03},
        "Ill": {"Dead": 0.25},
    },
    strategies=["No screening", "Invitation", "Outreach"],
    patients=areas,
    groups="area",
    weights="invited",
    utility={"Well": 0.82, "Ill": hs.Beta(mean=0.55, se=0.05)},
    costs={
        "Screening": {"Well": 300 * screened},
        "Outreach": hs.once(outreach),
        "Care": {"Ill": hs.Gamma(mean=9000, se=1500)},
    },
    discount=0.035,
    horizon=50,
)
psa = model.simulate(draws=1000, seed=1)
print(hs.cea(psa, currency="£").summary(wtp=20_000), end="\n\n")

by_area = areas.set_index("area")
equity = hs.distributional_cea(
    psa,
    baseline=by_area["baseline"],
    population=by_area["people"],
    patients=by_area["invited"],
    opportunity_cost=by_area["displaced"],
    wtp=20_000,
    aversion=10,
)
print(equity, end="\n\n")

folder = Path("output/equity")
folder.mkdir(parents=True, exist_ok=True)
for name, plot in {"plane": equity.plot(), "groups": equity.plot_groups()}.items():
    plot.figure.savefig(folder / f"{name}.png", dpi=150)
print(f"The plots are saved in the folder {folder}")
