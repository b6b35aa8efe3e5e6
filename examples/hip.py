"""Hip replacement: the textbook Markov model of a standard or new prosthesis, in ten subgroups.

Inputs from Briggs et al., Applied Health Economics and Health Policy 2004;3:79-89, as taught in
Briggs, Claxton and Sculpher, Decision Modelling for Health Economic Evaluation (2006). The book's
ICER for a woman of 60 is 2,198.49 a QALY.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import hesimstats as hs

age, male = hs.column("age"), hs.column("male")

# The time to a first revision is Weibull.
b = hs.MultiNormal(
    {"shape": 0.3740968, "cons": -5.490935, "age": -0.0367022, "male": 0.768536, "new": -1.344474},
    [
        [0.0474501**2, -0.005691, 0.000000028, 0.0000051, 0.000259],
        [-0.005691, 0.207892**2, -0.000783, -0.007247, -0.000642],
        [0.000000028, -0.000783, 0.0052112**2, 0.000033, -0.000111],
        [0.0000051, -0.007247, 0.000033, 0.109066**2, 0.000184],
        [0.000259, -0.000642, -0.000111, 0.000184, 0.3825815**2],
    ],
    name="revision",
)
log_scale = b["cons"] + b["age"] * age + b["male"] * male + b["new"] * hs.column("new")
revision = hs.curve(
    "weibull_ph", shape=np.exp(b["shape"]), scale=np.exp(log_scale), clock="forward"
)

# The book reads the yearly risk of death at the age at the end of the cycle.
bands = [35, 45, 55, 65, 75, 85]
men = dict(zip(bands, [0.00151, 0.00393, 0.0109, 0.0316, 0.0801, 0.1879], strict=True))
women = dict(zip(bands, [0.00099, 0.0026, 0.0067, 0.0193, 0.0535, 0.1548], strict=True))
reached = age + hs.time + 1
death = hs.where(male, hs.steps(reached, men), hs.steps(reached, women))

model = hs.CohortModel(
    {
        "Primary": {"Successful primary": hs.REST, "Dead": hs.Beta(a=2, b=98)},
        "Successful primary": {"Revision": revision.cycle_probability(), "Dead": death},
        "Revision": {"Successful revision": hs.REST, "Dead": hs.Beta(a=2, b=98) + death},
        "Successful revision": {"Revision": hs.Beta(a=4, b=96), "Dead": death},
    },
    strategies={"prosthesis": ["Standard", "New"], "new": [0, 1], "price": [394, 579]},
    patients={"age": [60], "male": [0]},
    utility={
        "Primary": 0,
        "Successful primary": hs.Beta(mean=0.85, se=0.03),
        "Revision": hs.Beta(mean=0.30, se=0.03),
        "Successful revision": hs.Beta(mean=0.75, se=0.04),
    },
    costs={
        "Prosthesis": hs.once(hs.column("price")),
        "Surgery": {"Revision": hs.Gamma(mean=5294, se=1487)},
    },
    discount=hs.Discount(0.06, effects=0.015),
    horizon=60,
    correction="end",
)

people = pd.DataFrame(
    {"group": f"{sex} of {years}", "age": years, "male": sex == "Men", "share": of_sex * of_age}
    for sex, of_sex in {"Women": 0.65, "Men": 0.35}.items()
    for years, of_age in {55: 0.05, 60: 0.10, 65: 0.40, 70: 0.25, 75: 0.20}.items()
)
subgroups = model.replace(patients=people, weights="share", groups="group")

if __name__ == "__main__":
    print(hs.cea(model.simulate()).summary(wtp=5000), end="\n\n")
    by_group = hs.cea(subgroups.simulate(), by_group=True).icer(wtp=5000)
    print(by_group[["group", "icer", "conclusion"]].round().to_string(index=False), end="\n\n")
    psa = hs.cea(subgroups.simulate(draws=1000, seed=1), wtp=range(0, 20_001, 100))
    print(psa.summary(wtp=5000), end="\n\n")

    Path("output").mkdir(exist_ok=True)
    model.plot().figure.savefig("output/hip_states.png")
    psa.plot_ceac().figure.savefig("output/hip_acceptability.png")
    print("The plots are saved in the folder output")
