"""Two lines of treatment: a partitioned survival model, with costs from a regression."""

from pathlib import Path

import hesimstats as hs

endpoints = {"First progression": 1, "Second progression": 2, "Overall": 3}
formulas = {
    name: f"Surv(endpoint{k}_time, endpoint{k}_status) ~ C(strategy_id) + age + female"
    for name, k in endpoints.items()
}
survival = hs.partsurv(formulas, hs.datasets.load("psm4_survival"), dist="gamma")

states = ["First line", "Second line", "Supportive care", "Dead"]
bills = hs.datasets.load("psm4_costs_medical")
bills["state"] = bills["state_name"].cat.rename_categories(states[:3])
medical = hs.regress("costs ~ state + female", bills, family="gamma").fit()

model = hs.PartitionedSurvivalModel(
    survival.fit(cov_type="robust"),
    states=states,
    strategies={"name": ["Old", "New", "Newest"], "strategy_id": [1, 2, 3]},
    patients={"age": [45, 50, 60], "female": [0, 0, 1]},
    utility={
        "First line": hs.Uniform(0.8, 0.9),
        "Second line": hs.Uniform(0.7, 0.8),
        "Supportive care": hs.Uniform(0.6, 0.7),
    },
    costs={
        "Drug": {"First line": hs.by("strategy", {"Old": 10_000, "New": 30_000, "Newest": 40_000})},
        "Medical": medical,
        "End of life": hs.once(hs.Gamma(mean=8000, se=1000), entering="Dead"),
    },
    discount=0.03,
    cycle_length=1 / 12,
    horizon=10,  # By then under 2% are alive.
)

if __name__ == "__main__":
    print(model.simulate().by_state().round(2).to_string(index=False), end="\n\n")
    psa = model.simulate(draws=500, seed=1)
    print(hs.cea(psa).summary(wtp=100_000), end="\n\n")

    Path("output").mkdir(exist_ok=True)
    psa.plot_states().savefig("output/four_state_partitioned_states.png")
    print("The plot is saved in the folder output")
