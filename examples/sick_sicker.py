"""Sick-Sicker: constant risks, then risks by age, then by time in the state.

Inputs from the tutorials of Alarid-Escudero et al., Medical Decision Making 2023;43:3-20 and
21-41. The first model gives their published results. The other two use the US life table for 2019
in place of theirs, so they differ a little.
"""

from pathlib import Path

import numpy as np

import hesimstats as hs

A, B = hs.column("A"), hs.column("B")
onset = hs.rate_to_prob(hs.Gamma(shape=30, rate=200, name="onset"))
recovery = hs.rate_to_prob(hs.Gamma(shape=60, rate=120, name="recovery"))
effect_of_b = hs.where(B, hs.LogNormal(meanlog=np.log(0.6), sdlog=0.02, name="effect of B"), 1)
excess = {
    "Healthy": 1,
    "Sick": hs.LogNormal(meanlog=np.log(3), sdlog=0.01, name="excess in Sick"),
    "Sicker": hs.LogNormal(meanlog=np.log(10), sdlog=0.02, name="excess in Sicker"),
}


def transitions(death_rate, progression):
    """Death comes first, and the other moves apply to the survivors."""
    worsening = progression.hazard_ratio(effect_of_b).cycle_probability()
    moves = {"Healthy": {"Sick": onset}, "Sick": {"Healthy": recovery, "Sicker": worsening}}
    rows = {}
    for state, ratio in excess.items():
        death = hs.rate_to_prob(death_rate * ratio)
        rows[state] = {to: (1 - death) * p for to, p in moves.get(state, {}).items()}
        rows[state]["Dead"] = death
    return rows


steady = hs.curve("exponential", rate=hs.Gamma(shape=84, rate=800, name="progression"))
drugs = A * hs.Gamma(shape=73.5, scale=163.3, base=12_000, name="cost of A")
drugs += B * hs.Gamma(shape=86.2, scale=150.8, base=13_000, name="cost of B")
costs = {
    "Care": {
        "Healthy": hs.Gamma(shape=100, scale=20),
        "Sick": hs.Gamma(shape=177.8, scale=22.5, base=4000),
        "Sicker": hs.Gamma(shape=225, scale=66.7, base=15_000),
    },
    "Drugs": {"Sick": drugs, "Sicker": drugs},
}
constant = hs.CohortModel(
    transitions(hs.Gamma(shape=20, rate=10_000, name="mortality"), steady),
    strategies={"strategy": ["SoC", "A", "B", "AB"], "A": [0, 1, 0, 1], "B": [0, 0, 1, 1]},
    utility={
        "Healthy": hs.Beta(a=200, b=3, base=1),
        "Sick": hs.where(A, hs.Beta(a=300, b=15, base=0.95), hs.Beta(a=130, b=45, base=0.75)),
        "Sicker": hs.Beta(a=230, b=230),
    },
    costs=costs,
    discount=0.03,
    cycles=75,
    # The tutorials' own weights. They are not Simpson's rule, which is correction="simpson".
    correction=[1 / 3, *[2 / 3, 4 / 3] * 37, 1 / 3],
)


def by_age(death_rates, progression):
    """Add mortality by age from 25, and amounts on falling sick and on dying."""
    falling_sick = {"leaving": "Healthy", "entering": "Sick", "corrected": True}
    events = [
        hs.once(hs.Gamma(shape=25, scale=40), **falling_sick),
        hs.once(hs.Gamma(shape=100, scale=20), entering="Dead", corrected=True),
    ]
    return constant.replace(
        transitions=transitions(hs.steps(25 + hs.time, death_rates), progression),
        costs=costs | {"Events": events},
        qalys={"Onset": hs.once(-hs.Beta(a=11, b=1088, base=0.01), **falling_sick)},
    )


# A curve on the reset clock is all it takes to get tunnel states. Its parameters are log-normal.
means = np.array([0.08, 1.1])
sd = np.sqrt(np.log1p((np.array([0.02, 0.05]) / means) ** 2))
logs = hs.MultiNormal(
    dict(zip(["rate", "shape"], np.log(means) - sd**2 / 2, strict=True)),
    np.outer(sd, sd) * [[1, 0.5], [0.5, 1]],
    base=np.log(means),
    name="progression",
)
rising = hs.curve(
    "weibull", shape=np.exp(logs["shape"]), scale=np.exp(-logs["rate"]), clock="reset"
)

if __name__ == "__main__":
    table = hs.datasets.load("life_table_us_2019").set_index("age").loc[:100]
    rates = -np.log1p(-(table["male"] + table["female"]) / 2)
    tunnels = by_age(rates, rising)
    models = {"Constant": constant, "By age": by_age(rates, steady), "By time sick": tunnels}
    for name, model in models.items():
        print(name, hs.cea(model.simulate()).frontier().round(3), sep="\n", end="\n\n")
    psa = hs.cea(tunnels.simulate(draws=1000, seed=1), wtp=range(0, 200_001, 2000))

    Path("output").mkdir(exist_ok=True)
    tunnels.plot().figure.savefig("output/sick_sicker_states.png")
    psa.plot_ceac().figure.savefig("output/sick_sicker_acceptability.png")
    print("The plots are saved in the folder output")
