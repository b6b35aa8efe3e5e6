"""Cancer as partitioned survival: three treatments, from progression-free and overall survival.

The setting follows Incerti and Jansen, "hesim: Health Economic Simulation Modeling and Decision
Analysis", on this package's own simulated trial.
"""

from pathlib import Path

import hesimstats as hs

trial = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
formulas = {
    end: f"Surv({end}_time, {end}_status) ~ strategy_name + female" for end in ("pfs", "os")
}
# The sandwich covariance keeps the correlation between a patient's two endpoints.
fit = hs.partsurv(formulas, trial, dist="weibull").fit(cov_type="robust")

model = hs.PartitionedSurvivalModel(
    fit,
    states=["Stable", "Progression", "Death"],
    strategies={"strategy_name": ["SOC", "New 1", "New 2"], "price": [2000, 12_000, 15_000]},
    patients={"female": [1, 0], "sex": ["Female", "Male"]},
    groups="sex",
    utility={"Stable": hs.Beta(mean=0.8, se=0.02), "Progression": hs.Beta(mean=0.6, se=0.05)},
    costs={
        "Drug": {"Stable": hs.column("price"), "Progression": 1500},
        "Medical": {
            "Stable": hs.Gamma(mean=2000, se=2000),
            "Progression": hs.Gamma(mean=9500, se=9500),
        },
    },
    discount=hs.Discount(0.03, compounding="continuous"),
    cycle_length=0.1,
    horizon=30,
)

if __name__ == "__main__":
    print(fit.summary(), end="\n\n")
    psa = model.simulate(draws=1000, seed=1)
    print(psa.summary(by_group=True), end="\n\n")
    cea = hs.cea(psa, wtp=range(0, 250_001, 2500), comparator="SOC")
    print(cea.summary(wtp=100_000), end="\n\n")

    Path("output").mkdir(exist_ok=True)
    psa.plot_survival().savefig("output/oncology_partitioned_survival.png")
    cea.plot_ceac().figure.savefig("output/oncology_partitioned_acceptability.png")
    print("The plots are saved in the folder output")
