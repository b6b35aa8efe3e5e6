"""Vaccination: an epidemic, in which the vaccine also protects those who do not have it.

The SEIR example of the Python package heormodel.
"""

from pathlib import Path

import hesimstats as hs


def about(median, sdlog, name):
    return hs.LogNormal(median=median, sdlog=sdlog, base=median, name=name)


r0, sigma, gamma = about(1.8, 0.3, "R0"), about(4, 0.1, "sigma"), about(6, 0.1, "gamma")
vaccination = hs.by("strategy", {"None": 0, "Programme": about(1, 0.15, "nu")})

model = hs.CohortModel(
    hs.from_rates(
        {
            "S": {"E": r0 * gamma * hs.share("I"), "V": vaccination},
            "E": {"I": sigma},
            "I": {"R": gamma},
        }
    ),
    strategies=["None", "Programme"],
    start={"I": 0.0001, "S": hs.REST},
    alive=["R", "V"],
    utility=hs.where(hs.state == "I", hs.Beta(a=8.4, b=3.6, name="u"), 1),
    costs={
        "Vaccine": hs.once(about(200, 0.25, "cv"), entering="V"),
        "Care": hs.once(about(150, 0.25, "cc"), entering="E"),
    },
    outcomes={"Infections": hs.once(1, entering="E")},
    discount=hs.Discount(0.03, compounding="continuous"),
    horizon=10,
    cycle_length=1 / 12,
)

if __name__ == "__main__":
    base = model.simulate()
    print(base.summary(), end="\n\n")
    slower = model.set({"nu": 0.1}).simulate().totals()
    print("With a vaccination rate of 0.1 a year, in place of 1")
    print(slower[["strategy", "cost", "qalys", "Infections"]].round(3), end="\n\n")
    print(hs.cea(model.simulate(draws=2000, seed=1)).summary(wtp=50_000), end="\n\n")

    Path("output").mkdir(exist_ok=True)
    base.plot_states().savefig("output/vaccination_states.png")
    print("The plot is saved in the folder output")
