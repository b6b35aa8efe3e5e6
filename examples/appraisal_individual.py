"""The appraisal as a microsimulation: an individual illness-death model on the same evidence.

It takes the made-up evidence, waning, mortality floor, doses and utilities of ``appraisal.py``,
which must be in the same folder. That evidence gives progression-free and overall survival, but not
the moves between states, so this model assumes:

- Death follows the overall survival curve, in time since the start, whether or not the patient has
  progressed. Overall survival is then that of the partitioned model.
- Progression has a fixed share of the hazard of the progression-free curve. The share is chosen to
  give chemotherapy about the same time free of progression as in the partitioned model.

With patient-level data, fit each move with ``hs.multistate`` instead: progression usually raises
the risk of death.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import hesimstats as hs

sys.path.insert(0, str(Path(__file__).parent))
import appraisal
from appraisal import AGE, COMPARATOR, LIFE_TABLE, MALE

# The lives simulated for each of the six weight bands, in each draw and strategy.
REPLICATES = 200


def waning_curve(endpoint, family):
    """Return the comparator's curve under each strategy's hazard ratio, as the effect wanes."""
    patients = appraisal.digitised(endpoint)
    fit = hs.survreg("Surv(time, status) ~ 1", patients, family, time_unit="months", name=endpoint)
    curve = fit.fit().hazard_ratio(appraisal.network(endpoint).ratios())
    return curve.on_clock("forward").wane(to=COMPARATOR, start=3, end=5)


def transitions():
    background = LIFE_TABLE.curve(age=AGE, sex={"male": MALE, "female": 1 - MALE})
    death = waning_curve("os", "loglogistic").floor(background)
    share = hs.Beta(mean=0.68, se=0.03, name="share of PFS events that are progressions")
    progression = waning_curve("pfs", "weibull").hazard_ratio(share)
    return {
        "Progression-free": {"Progressed": progression, "Dead": death},
        "Progressed": {"Dead": death},
    }


def build_model():
    decline = hs.population_utility(AGE + hs.time, MALE) / hs.population_utility(AGE, MALE)
    event_cost, event_qalys = appraisal.adverse_events()
    return hs.IndividualModel(
        transitions(),
        strategies=appraisal.STRATEGIES,
        patients=appraisal.PATIENTS,
        weights="share",
        utility={
            "Progression-free": hs.Beta(mean=0.76, se=0.02) * decline,
            "Progressed": hs.Beta(mean=0.62, se=0.04) * decline,
        },
        qalys={"Adverse event QALYs": event_qalys},
        costs={
            **appraisal.treatment_costs(wastage=True),
            "Adverse events": event_cost,
            "Later therapy": appraisal.later_therapy(),
            "Care": {
                "Progression-free": hs.Gamma(mean=2200, se=300),
                "Progressed": hs.Gamma(mean=4800, se=800),
            },
            "End of life": hs.once(hs.Gamma(mean=6500, se=1000), entering="Dead"),
        },
        discount=0.035,
        horizon=30,
    )


def years_by_state(outcomes):
    """Return the mean discounted years in each living state."""
    living = outcomes.by_state().query("state != 'Dead'")
    return living.groupby(["strategy", "state"], observed=True)["life_years"].mean()


if __name__ == "__main__":
    print("All the trial results, prices and utilities in this example are made up.")
    times = np.arange(0, 15.1, 0.25)
    psa = build_model().simulate(draws=1000, seed=1, replicates=REPLICATES, times=times)
    severity = hs.severity(psa, comparator=COMPARATOR, life_table=LIFE_TABLE, age=AGE, male=MALE)
    print(f"\n{psa.summary()}")
    print(f"\n{hs.cea(psa, weight=severity.weight, currency='£').summary(wtp=appraisal.WTP)}")

    runs = {"Individual": psa, "Partitioned": appraisal.build_model().simulate(draws=1000, seed=1)}
    print("\nDiscounted years in each state")
    print(pd.DataFrame({name: years_by_state(run) for name, run in runs.items()}).round(2))

    Path("output").mkdir(exist_ok=True)
    psa.plot_survival().figure.savefig("output/appraisal_individual_survival.png")
    print("The plot is saved in the folder output")
