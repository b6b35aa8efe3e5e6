"""A decision tree: surgery or medicine, alone and then feeding a Markov model.

The inputs are made up.
"""

from pathlib import Path

import hesimstats as hs

# The tree: an operation may kill, and otherwise may cure. Medicine cures fewer, and kills nobody.
risk = hs.by("strategy", {"Medicine": 0, "Surgery": hs.Beta(a=3, b=97, name="operative death")})
works = hs.by("strategy", {"Medicine": hs.Beta(a=30, b=70), "Surgery": hs.Beta(a=80, b=20)})
dies = hs.chance(risk)
result = hs.where(dies, "Dead", hs.chance({"Cured": works, "Ill": hs.REST}))
treatment = hs.by("strategy", {"Medicine": 1500, "Surgery": hs.Gamma(mean=30_000, se=3000)})

# Alone, each branch needs a lifetime pay-off from elsewhere.
tree = hs.DecisionModel(
    ["Medicine", "Surgery"],
    qalys=hs.by(result, {"Cured": 11, "Ill": 5, "Dead": 0}),
    costs={
        "Treatment": treatment,
        "Care": hs.by(result, {"Cured": 11_000, "Ill": 26_000, "Dead": 0}),
    },
    outcomes={"Cured": result == "Cured"},
)

# Or the tree is the start of a Markov model, which works the pay-offs out.
model = hs.CohortModel(
    {
        "Cured": {"Ill": hs.Beta(a=4, b=96, name="relapse"), "Dead": 0.02},
        "Ill": {"Dead": hs.Beta(a=8, b=92)},
    },
    strategies=tree.strategies,
    start=result,
    utility={"Cured": hs.Beta(mean=0.85, se=0.03), "Ill": hs.Beta(mean=0.6, se=0.05)},
    costs={
        # Every branch pays at time 0, also the one that ends in death.
        "Treatment": {state: hs.once(treatment) for state in ("Cured", "Ill", "Dead")},
        "Care": {"Ill": 3000},
    },
    discount=0.035,
    horizon=60,
)

if __name__ == "__main__":
    print(tree.branches(), end="\n\n")
    print(tree.simulate().summary(), end="\n\n")
    psa = model.simulate(draws=2000, seed=1)
    print(psa.summary(), end="\n\n")
    cea = hs.cea(psa, wtp=range(0, 30_001, 250))
    print(cea.summary(wtp=20_000), end="\n\n")

    Path("output").mkdir(exist_ok=True)
    tree.plot().figure.savefig("output/decision_tree.png")
    cea.plot_plane(wtp=20_000).figure.savefig("output/decision_tree_plane.png")
    print("The plots are saved in the folder output")
