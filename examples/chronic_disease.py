"""Repeated heart attacks: a microsimulation in which each attack raises the risk of the next.

Patients move between living with the disease and the weeks after an attack. The risk depends on
their age and on how many attacks they have had, and each attack moves them on to the next treatment
in their sequence. Every input is made up, but for the life table from ``hs.datasets`` and the
equation of ``hs.population_utility``.
"""

from pathlib import Path

import numpy as np

import hesimstats as hs

WTP = 30_000
# The treatment after no attack, after one, and after two or more.
SEQUENCES = {
    "Statin only": ["statin", "statin", "statin"],
    "Step up": ["statin", "combination", "injection"],
    "Injection first": ["injection", "injection", "injection"],
}


def in_sequence(by_treatment):
    """Return the value for the treatment that a patient is now on."""
    attacks = hs.visits("Attack")
    return hs.by(
        "strategy",
        {
            name: hs.steps(attacks, {k: by_treatment[drug] for k, drug in enumerate(sequence)})
            for name, sequence in SEQUENCES.items()
        },
    )


def transitions():
    life_table = hs.life_table(hs.datasets.load("life_table_us_2019"))
    other_causes = life_table.curve(age="age", sex=hs.where(hs.column("female"), "female", "male"))
    # A curve's parameters are fixed during a stay, so this is the age at the last jump.
    age = hs.column("age") + hs.entry_time
    per_decade = hs.LogNormal(median=1.4, ci=(1.25, 1.57), name="risk per decade")
    per_attack = hs.LogNormal(median=1.6, ci=(1.3, 1.97), name="risk per attack")
    treatment = in_sequence(
        {
            "statin": 1,
            "combination": hs.LogNormal(median=0.85, ci=(0.76, 0.95), name="effect of combination"),
            "injection": hs.LogNormal(median=0.65, ci=(0.55, 0.77), name="effect of injection"),
        }
    )
    rate = hs.Gamma(mean=0.035, se=0.004, name="rate of attacks at 60")
    history = per_attack ** np.minimum(hs.visits("Attack"), 3)
    attack = hs.curve("exponential", rate=rate * per_decade ** ((age - 60) / 10) * history)
    acute = 4 / 52
    fatal = hs.prob_to_rate(hs.Beta(a=30, b=170, name="share of attacks fatal"), acute)
    return {
        "Stable": {"Attack": attack.hazard_ratio(treatment), "Dead": other_causes},
        "Attack": {
            "Stable": hs.after(acute),
            "Dead": hs.curve("exponential", rate=fatal).plus(other_causes),
        },
    }


def build_model():
    """Return the model, for the example patients aged 55 or more."""
    healthy = hs.population_utility(hs.column("age") + hs.time, 1 - hs.column("female"))
    kept = hs.Beta(mean=0.93, se=0.015, name="utility kept after each attack")
    injection = hs.Fixed(900, range=(600, 1500), name="price of injection")
    return hs.IndividualModel(
        transitions(),
        strategies=list(SEQUENCES),
        patients=hs.datasets.load("patients").query("age >= 55"),
        utility={
            "Stable": healthy * kept ** hs.visits("Attack"),
            "Attack": healthy * hs.Beta(mean=0.55, se=0.05, name="utility kept during an attack"),
        },
        costs={
            "Drug": in_sequence({"statin": 20, "combination": 180, "injection": injection}),
            "Hospital": hs.once(hs.Gamma(mean=7500, se=900), entering="Attack"),
            "Follow-up": {"Stable": hs.steps(hs.visits("Attack"), {0: 150, 1: 900})},
        },
        outcomes={"attacks": hs.once(1, entering="Attack")},
        discount=0.035,
        max_age=100,
    )


if __name__ == "__main__":
    print("All the risks, prices and effects in this example are made up.")
    model = build_model()
    psa = model.simulate(draws=200, seed=1)
    cea = hs.cea(psa, wtp=np.arange(0, 60_001, 500), currency="£")
    print(psa.summary(), cea.summary(wtp=WTP), sep="\n\n", end="\n\n")

    folder = Path("output/chronic_disease")
    folder.mkdir(parents=True, exist_ok=True)
    base_case = model.simulate(times=np.arange(0, 46), replicates=200)
    cea.plot_ceac().figure.savefig(folder / "acceptability.png")
    base_case.plot_survival().figure.savefig(folder / "survival.png")
    print(f"The plots are saved in the folder {folder}")
