"""Cancer screening: a hidden disease runs the same course whatever the tests may find.

The inputs are those of Lin and O'Mahony's open teaching model of screening (2022). Unlike the
source, this discounts at each moment, and gives full utility after a cure. Time is age.
"""

from pathlib import Path

import hesimstats as hs

AGES = {"None": [], "A": [45, 55, 65], "B": range(50, 71, 5), "C": range(50, 71, 2)}
ALIVE = [1, 0.9942, 0.9937, 0.9931, 0.9919, 0.9902, 0.9883, 0.9858, 0.9821, 0.9762, 0.9665]
ALIVE += [0.9508, 0.9272, 0.8906, 0.8347, 0.7466, 0.6127, 0.4344, 0.2398, 0.0892, 0]
NO_ONSET = {0: 1, 30: 1, 40: 0.995, 55: 0.983, 75: 0.959, 100: 0.919}


def build_model(shape=1, sensitivity=0.95):
    """Return the model, with a Weibull `shape` for the time from onset to symptoms."""
    other_death = hs.curve("table", times=range(0, 101, 5), survival=ALIVE, between="linear")
    onset = hs.curve("table", times=[*NO_ONSET], survival=[*NO_ONSET.values()], between="linear")
    symptoms = hs.curve("weibull", shape=shape, scale=5, clock="reset")
    has_cancer, has_symptoms = hs.visits("Onset") == 1, hs.visits("Symptoms") == 1
    is_undiagnosed = hs.visits("Found by a screen") + hs.visits("Found at symptoms") == 0
    positive, cured, outlook = map(hs.attribute, ["positive", "cured", "outlook"])
    test = hs.chance(hs.where(has_cancer, sensitivity, 0.02))
    at_once = hs.after(0)
    return hs.IndividualModel(
        strategies=list(AGES),
        attributes={"positive": 0, "cured": 0, "outlook": hs.random("uniform")},
        events={
            "Other death": hs.event(other_death, to="Dead"),
            "Onset": hs.event(onset, times=1),
            # This is when symptoms would come, even for someone who is cured by then.
            "Symptoms": hs.event(symptoms, only=has_cancer, times=1),
            "Screen": hs.event(
                at=hs.by("strategy", AGES), only=is_undiagnosed, set={"positive": test * has_cancer}
            ),
            "Found by a screen": hs.event(
                at_once, only=(positive == 1) & is_undiagnosed, set={"cured": outlook < 0.85}
            ),
            "Found at symptoms": hs.event(
                at_once, only=has_symptoms & is_undiagnosed, set={"cured": outlook < 0.40}
            ),
            "Cancer death": hs.event(hs.after(0.5), only=has_symptoms & (cured == 0), to="Dead"),
        },
        utility=hs.where(has_cancer & (cured == 0), hs.where(has_symptoms, 0.5, 0.9), 0.999),
        costs={
            "Screening": hs.once(100 + 1000 * test, on="Screen"),
            "Treatment": [
                hs.once(10_000, on="Found by a screen"),
                hs.once(20_000, on="Found at symptoms"),
            ],
        },
        qalys={
            "Harms": [
                hs.once(-0.001 - 0.01 * test, on="Screen"),
                hs.once(-0.09, on=["Found by a screen", "Found at symptoms"]),
            ]
        },
        outcomes={
            "screens": hs.once(1, on="Screen"),
            "by screen": hs.once(1, on="Found by a screen"),
            "at symptoms": hs.once(1, on="Found at symptoms"),
            "cancer deaths": hs.once(1, on="Cancer death"),
            "overdiagnosed": hs.once(
                hs.visits("Found by a screen") * ~has_symptoms, on="Other death"
            ),
        },
        discount=0.05,
    )


if __name__ == "__main__":
    base_case = build_model().simulate(replicates=100_000)
    print(base_case.summary(), end="\n\n")

    folder = Path("output/screening")
    folder.mkdir(parents=True, exist_ok=True)
    # Few people get the cancer. With this seed, one of the three does.
    lives = build_model().simulate(keep_paths=True, replicates=3, seed=91)
    lives.plot_history().figure.savefig(folder / "lives.png")
    print(f"The plot is saved in the folder {folder}")
