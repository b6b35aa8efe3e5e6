"""Osteoporosis: a discrete event simulation with three clocks, and deaths at a fracture.

This follows the teaching example of NICE DSU Technical Support Document 15 (Davis et al. 2014).
The inputs are not checked against that document. Those for hips, death, utility and the drug agree
with a public adaptation of its script, and the others are from memory.
"""

from pathlib import Path

import hesimstats as hs


def build_model(fatal=0.05):
    """Return the model, in which the share `fatal` of hip fractures kill."""
    slower = hs.by("strategy", {"None": 1, "Treatment": 2})
    hip = hs.curve("weibull", shape=4, scale=10)
    spine = hs.curve("weibull", shape=2, scale=8, clock="reset")
    return hs.IndividualModel(
        strategies=["None", "Treatment"],
        events={
            "Hip": hs.event(hip.time_ratio(slower), times=1, to=hs.chance({"Dead": fatal})),
            "First spine": hs.event(spine.time_ratio(slower), times=1),
            "Second spine": hs.event(spine, only=hs.visits("First spine") == 1, times=1),
            "Death": hs.event(hs.curve("normal", mean=12, sd=3), to="Dead"),
        },
        utility=0.7 * 0.75 ** hs.visits("Hip") * 0.9 ** hs.visits("First spine"),
        costs={
            "Drug": hs.by("strategy", {"None": 0, "Treatment": 500}),
            "Fractures": [
                hs.once(7000, on="Hip"),
                hs.once(3000, on=["First spine", "Second spine"]),
            ],
        },
        outcomes={
            "hip": hs.once(1, on="Hip"),
            "spine": hs.once(1, on=["First spine", "Second spine"]),
        },
        discount=0.035,
    )


if __name__ == "__main__":
    model = build_model()
    print(model.simulate(replicates=1_000_000).summary(), end="\n\n")

    folder = Path("output/osteoporosis")
    folder.mkdir(parents=True, exist_ok=True)
    lives = model.simulate(keep_paths=True, replicates=6)
    lives.plot_history().figure.savefig(folder / "lives.png")
    print(f"The plot is saved in the folder {folder}")
