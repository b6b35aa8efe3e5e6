"""Bayesian extrapolation: an immature trial, a registry and an expert's opinion, to an ICER.

All the data are simulated, and the opinion is invented. In truth a quarter of those on usual care
(SOC) are cured, and a third of those on New. The trial stops after about two years, long before
any plateau, so it cannot tell a cure from a slow death. For brevity nobody dies of other causes.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import hesimstats as hs

CURED = {"SOC": 1 / 4, "New": 1 / 3}
HORIZON, DRAWS = 20, 2000
PRIORS = {"shape:Intercept": hs.Normal(0, 0.5)}
OPINIONS = [{"time": 10, "survival": hs.Beta(a=8, b=32), "arm": "SOC"}]


def simulated_deaths(rng, cured):
    """Return each patient's years to death, given their chance of a cure."""
    return np.where(rng.random(len(cured)) < cured, np.inf, 2 * rng.weibull(1.3, len(cured)))


def simulated_trial(rng, n=300):
    """Return a row for each patient."""
    arm = pd.Categorical(np.repeat(list(CURED), n // 2), list(CURED))
    death = simulated_deaths(rng, np.repeat(list(CURED.values()), n // 2))
    cutoff = rng.uniform(1.5, 2.5, n)
    return pd.DataFrame({"arm": arm, "time": np.minimum(death, cutoff), "status": death < cutoff})


def simulated_registry(rng, n=300):
    """Return yearly counts of patients on usual care, from the third year to the eighth."""
    death, years = simulated_deaths(rng, np.full(n, CURED["SOC"])), np.arange(3, 9)
    alive = (death > years[:, None]).sum(axis=1)
    counts = {"start": years[:-1], "stop": years[1:], "at_risk": alive[:-1], "survivors": alive[1:]}
    return pd.DataFrame(counts).assign(arm="SOC")


def model_of(fit):
    """Return a cohort model whose deaths follow a fit."""
    death = fit.given(arm=hs.by("strategy", {arm: arm for arm in CURED}))
    return hs.CohortModel(
        {"Alive": {"Dead": death}},
        strategies=list(CURED),
        utility={"Alive": hs.Beta(mean=0.75, se=0.03, name="Utility")},
        costs={
            "Drug": hs.once(hs.by("strategy", {"SOC": 0, "New": 25_000})),
            "Care": {"Alive": 1500},
        },
        discount=0.035,
        horizon=HORIZON,
        cycle_length=1 / 4,
    )


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    trial, registry = simulated_trial(rng), simulated_registry(rng)
    survival = hs.survreg("Surv(time, status) ~ arm", trial, cure="mixture", name="os")
    fit = survival.sample(DRAWS, priors=PRIORS, external=registry, opinions=OPINIONS, seed=1)
    print(fit.summary(), fit.posterior.compare_sources(HORIZON), sep="\n\n", end="\n\n")
    print(hs.cea(model_of(fit).simulate(DRAWS, seed=1)).summary(wtp=30_000), end="\n\n")

    Path("output").mkdir(exist_ok=True)
    fit.posterior.plot(HORIZON).savefig("output/bayesian_survival.png")
    fit.posterior.plot(HORIZON, "hazard").savefig("output/bayesian_hazard.png")
    print("The plots are saved in the folder output")
