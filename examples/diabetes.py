"""Type 2 diabetes: yearly risk equations, a risk factor that wanders, and a switch to insulin.

The equations are those of UKPDS Outcomes Model 2 (Hayes et al., Diabetologia 2013;56:1925-33),
read from a public transcription and not checked against the paper. The baseline and the losses of
utility follow the COMPAR-EU model. The paths of HbA1c and eGFR, the strategies, the costs and the
starting utility are made up.
"""

from pathlib import Path

import numpy as np

import hesimstats as hs

AD, BMI, HDL, LDL, SBP, WBC, HR, HB = 52, 31.4, 11.9, 30, 13.14, 6.6, 7.9, 14
F, A1, insulin = hs.column("female"), hs.attribute("HbA1c"), hs.attribute("insulin")
age, d, G = 60 + hs.time, 8 + hs.time, (70 - hs.time) / 10
Glo, Ghi = np.minimum(G, 6), np.maximum(G - 6, 0)

# For each complication: how often it may happen, the utility lost, and its cost.
COMPLICATIONS = {
    "chf": (1, 0.108, 4000),
    "ihd": (1, 0.09, 10_000),
    "mi": (2, 0.055, 7000),
    "stroke": (2, 0.164, 8000),
    "blind": (1, 0.074, 3000),
    "ulcer": (1, 0.17, 7000),
    "amputation": (2, 0.28, 12_000),
    "renal": (1, 0.164, 0),
}
# The attributes count those of earlier years.
count = {name: hs.attribute(name) for name in COMPLICATIONS}
CHF, IHD, MI, STR, BLI, ULC, AMP, REN = (earlier > 0 for earlier in count.values())


def W(x, rho):
    return 1 - np.exp(-np.exp(x) * ((d + 1) ** rho - d**rho))


def L(x):
    return 1 / (1 + np.exp(-x))


def Z(x, phi):
    return 1 - np.exp(-np.exp(x) * (np.exp(phi * (age + 1)) - np.exp(phi * age)) / phi)


# fmt: off
RISKS = {
    "chf": W(-12.332 + 0.068*AD + 0.072*BMI - 0.22*Glo + 0.012*LDL + 0.658*AMP + 0.654*ULC, 1.514),
    "ihd": W(-6.709 + 0.016*AD - 0.532*F - 0.053*G - 0.065*HDL + 0.023*LDL + 0.058*SBP
             + 0.526*AMP + 0.824*CHF, 1.276),
    "mi": hs.where(MI, W(-4.179 + 0.021*LDL, 1), hs.where(
        F,
        W(-8.708 + 0.041*AD - 0.28*Glo + 0.078*A1 + 0.056*SBP + 0.07*WBC + 0.853*CHF
          + 0.876*IHD, 1.376),
        W(-8.791 + 0.045*AD + 0.108*A1 - 0.049*HDL + 0.023*LDL + 0.046*SBP + 0.026*WBC
          + 0.743*AMP + 0.814*CHF + 0.846*IHD + 0.448*STR, 1))),
    "stroke": hs.where(STR, W(-9.431 + 0.046*AD, 1.956), W(
        -13.053 + 0.066*AD - 0.42*F - 0.19*Glo + 0.092*A1 + 0.016*LDL + 0.17*SBP + 0.04*WBC
        + 1.09*AMP + 0.481*IHD, 1.466)),
    "blind": W(-11.607 + 0.047*AD + 0.171*A1 + 0.08*HR + 0.068*SBP + 0.052*WBC + 0.841*CHF
               + 0.61*IHD, 1),
    "ulcer": L(-11.295 + 0.043*AD - 0.962*F + 0.053*BMI + 0.16*A1),
    "amputation": hs.where(AMP, W(-3.455 + 0.127*A1, 1), hs.where(
        ULC,
        W(-0.811 - 0.065*AD, 1),
        W(-14.844 + 0.023*AD - 0.445*F + 0.248*A1 - 0.059*HDL + 0.098*HR + 0.086*SBP + 0.04*WBC
          + 1.299*STR, 2.067))),
    "renal": W(3.549 - 0.029*AD - 0.869*F - 0.054*BMI - 1.031*Glo - 0.487*Ghi - 0.268*HB
               + 0.027*LDL + 0.085*SBP + 0.029*WBC + 1.108*AMP + 0.732*BLI, 1),
}
# Whether each happens this year. One chance is one number, wherever the year's event reads it.
new = {name: hs.chance(RISKS[name]) & (count[name] < most)
       for name, (most, _, _) in COMPLICATIONS.items()}
chf, ihd, mi, stroke, _, _, amputation, ren = new.values()
amp1, amp2 = amputation & ~AMP, amputation & AMP
serious_now = chf | ihd | mi | stroke | amputation | ren
serious_earlier = CHF | IHD | MI | STR | AMP | REN
DEATH = hs.where(
    serious_earlier,
    hs.where(
        serious_now,
        L(-4.868 + 0.05*age + 0.068*HDL + 0.089*WBC - 1.267*amp1 - 1.727*amp2 + 0.753*AMP
          + 0.583*ihd - 0.507*IHD + 0.982*mi + 0.44*MI + 0.961*REN - 0.619*stroke),
        Z(-9.5 + 0.048*WBC + 0.539*AMP + 0.632*CHF + 1.15*REN + 0.473*STR, 0.073)),
    hs.where(
        serious_now,
        L(-6.916 + 0.042*d + 0.058*age + 0.124*HR - 0.734*amp1 + 0.423*ihd + 1.309*mi
          + 0.584*ren + 0.547*stroke),
        Z(-10.908 - 0.229*F, 0.098)))
# fmt: on


def each_year(amount):
    return hs.once(amount, on="Year")


def build_model():
    """Return the model, for a man and a woman of 60 who were diagnosed at 52."""
    is_new_drug = hs.by("strategy", {"Usual": 0, "New": 1})
    this_year = {name: hs.attribute(f"new {name}") for name in COMPLICATIONS}
    dies = hs.attribute("dies")
    year = {name: count[name] + new[name] for name in COMPLICATIONS}
    year |= {f"new {name}": new[name] for name in COMPLICATIONS} | {"dies": hs.chance(DEATH)}
    drift = hs.random("normal", mean=0.15, sd=0.3)
    lived = 1 - 0.5 * dies
    lost = sum(loss * (count[name] > 0) for name, (_, loss, _) in COMPLICATIONS.items())
    care = 1000 + 20_000 * REN + hs.where(insulin, 900, 600 * is_new_drug)
    yearly = {"every": 1, "start": 0}
    return hs.IndividualModel(
        strategies=["Usual", "New"],
        patients={"sex": ["man", "woman"], "female": [0, 1]},
        groups="sex",
        attributes={"HbA1c": 7.3 - is_new_drug, "insulin": 0} | dict.fromkeys(year, 0),
        events={
            "Year": hs.event(**yearly, set=year, to=hs.where(dies, "Dead", "Alive")),
            "Drift": hs.event(**yearly, set={"HbA1c": A1 + drift}),
            "Insulin": hs.event(
                **yearly, only=A1 >= 8.5, times=1, set={"HbA1c": A1 - 1, "insulin": 1}
            ),
        },
        # The values are counted by the year, at its start, and so is the time lived.
        utility=0,
        qalys=each_year(lived * (0.785 - lost)),
        costs={
            "Care": each_year(lived * care),
            "Events": each_year(sum(x[2] * this_year[k] for k, x in COMPLICATIONS.items())),
        },
        outcomes={
            "years": each_year(lived),
            "on insulin": hs.once(1, on="Insulin"),
            **{name: each_year(happened) for name, happened in this_year.items()},
        },
        discount=0.035,
        horizon=39,  # The start of the fortieth year.
    )


if __name__ == "__main__":
    base_case = build_model().simulate(times=np.arange(40))
    print(base_case.summary(by_group=True), end="\n\n")
    decades = base_case.attributes().query("time % 10 == 0")
    print(decades[["strategy", "time", "HbA1c", "insulin"]].round(2), end="\n\n")

    folder = Path("output/diabetes")
    folder.mkdir(parents=True, exist_ok=True)
    lives = build_model().simulate(keep_paths=True, replicates=2)
    lives.plot_history(attribute="HbA1c").figure.savefig(folder / "lives.png")
    print(f"The plot is saved in the folder {folder}")
