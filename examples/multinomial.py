"""Yearly records: a cohort model from a multinomial logit, in which age and year advance."""

from pathlib import Path

import hesimstats as hs

fit = hs.mlogit(
    "state_to ~ strategy_name + female + age + year_cat",
    hs.datasets.load("multinom3_transitions"),
    origin="state_from",
).fit()

year = hs.time + 1
advancing = fit.given(
    age=hs.column("age") + hs.time,
    year_cat=hs.steps(year, {1: "Year < 3", 3: "3 <= Year <= 6", 7: "Year >= 7"}),
)

model = hs.CohortModel(
    advancing,
    strategies={"strategy_name": ["Reference", "Intervention"], "price": [2000, 5000]},
    patients=hs.datasets.load("patients").head(100),
    utility={"Healthy": hs.Beta(mean=0.9, se=0.02), "Sick": hs.Beta(mean=0.65, se=0.05)},
    costs={
        "Drug": hs.column("price"),
        "Medical": {"Healthy": hs.Gamma(mean=800, se=100), "Sick": hs.Gamma(mean=1500, se=150)},
    },
    discount=0.03,
    horizon=20,
)

if __name__ == "__main__":
    print(fit.summary(), end="\n\n")
    for time in (0, 10):
        print(f"Year {time + 1}", model.transition_matrix(time=time).round(3), sep="\n", end="\n\n")
    psa = model.simulate(draws=500, seed=1)
    cea = hs.cea(psa)
    print(cea.summary(wtp=50_000), end="\n\n")

    Path("output").mkdir(exist_ok=True)
    cea.plot_plane(wtp=50_000).figure.savefig("output/multinomial_plane.png")
    psa.plot_states().savefig("output/multinomial_states.png")
    print("The plots are saved in the folder output")
