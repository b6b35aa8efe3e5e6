"""HIV: the textbook Markov model of zidovudine alone, or with two years of lamivudine.

Inputs from Chancellor et al., PharmacoEconomics 1997;12:54-66, as taught in Briggs, Claxton and
Sculpher, Decision Modelling for Health Economic Evaluation (2006). The book's ICER is 6,275.96 a
life-year.
"""

from pathlib import Path

import hesimstats as hs

counts = {
    "A": {"A": 1251, "B": 350, "C": 116, "D": 17},
    "B": {"B": 731, "C": 512, "D": 15},
    "C": {"C": 1312, "D": 437},
}
on_lamivudine = (hs.column("strategy") == "Combination") & (hs.time < 2)
risk = hs.where(on_lamivudine, hs.LogNormal(median=0.509, ci=(0.365, 0.710), name="risk"), 1)

transitions = {}
for origin, row in counts.items():
    shares = hs.Dirichlet(row, name=f"from {origin}")
    transitions[origin] = {state: risk * shares[state] for state in row if state != origin}


def uncertain(costs):
    return {state: hs.Gamma(mean=cost, se=cost) for state, cost in costs.items()}


model = hs.CohortModel(
    transitions,
    strategies=["Monotherapy", "Combination"],
    costs={
        "Drug": 2278 + 2086.5 * on_lamivudine,
        "Direct": uncertain({"A": 1701, "B": 1774, "C": 6948}),
        "Community": uncertain({"A": 1055, "B": 1278, "C": 2059}),
    },
    discount=hs.Discount(0.06, effects=0),
    cycles=20,
    correction="end",  # The book counts patients at the end of each year.
)

if __name__ == "__main__":
    print(model.transition_matrix("Combination").round(4), end="\n\n")
    print(hs.cea(model.simulate(), effect="life_years").summary(wtp=10_000), end="\n\n")
    psa = hs.cea(model.simulate(draws=2000, seed=1), wtp=range(0, 15_001, 100), effect="life_years")
    print(psa.summary(wtp=10_000), end="\n\n")

    Path("output").mkdir(exist_ok=True)
    model.plot().figure.savefig("output/hiv_states.png")
    psa.plot_ceac().figure.savefig("output/hiv_acceptability.png")
    print("The plots are saved in the folder output")
