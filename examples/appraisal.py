"""A cancer appraisal: a new drug against chemotherapy and a rival, from published evidence.

Every input is made up, but for the life table from ``hs.datasets`` and the equation of
``hs.population_utility``. The drugs and trials do not exist, and the results advise on nothing.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import hesimstats as hs

STRATEGIES = ["Chemotherapy", "Rival", "New drug"]
COMPARATOR = STRATEGIES[0]
WTP = 30_000
WEEK = 7 / 365.25
AGE, MALE = 64, 0.55
LIFE_TABLE = hs.life_table(hs.datasets.load("life_table_us_2019"))

# Chemotherapy's published plots: the percentage read off every two months, and the numbers at
# risk printed under every sixth.
PLOTS = {
    "pfs": (
        "100 90.5 75.1 60.2 46.3 37.4 29.0 24.1 19.2 16.4 13.3 11.7 9.6 8.8 7.3 6.8 5.7",
        [320, 183, 84, 43, 20, 8],
    ),
    "os": (
        "100 97.5 93.4 86.6 80.3 72.5 66.1 59.0 53.7 47.8 43.6 38.9 35.7 32.0 29.6 26.6 24.8",
        [320, 269, 198, 139, 84, 41],
    ),
}

TRIALS = pd.DataFrame(
    [
        ("Alder", "Rival", "Chemotherapy", 0.66, 0.09, 0.78, 0.10),
        ("Birch", "Rival", "Chemotherapy", 0.72, 0.11, 0.83, 0.12),
        ("Cedar", "New drug", "Chemotherapy", 0.52, 0.10, 0.63, 0.11),
        ("Damson", "New drug", "Rival", 0.80, 0.12, 0.84, 0.14),
    ],
    columns=["study", "treatment", "baseline", "pfs", "pfs_se", "os", "os_se"],
)

# Weight bands stand for the patients, as wastage depends on each one's own dose.
PATIENTS = pd.DataFrame(
    {"weight": [52, 61, 70, 79, 88, 102], "share": [0.10, 0.20, 0.26, 0.22, 0.14, 0.08]}
)

# The cost and the QALYs lost for each severe event, and the patients with one in 300 on each drug.
ADVERSE_EVENTS = {
    "neutropenia": (2400, 0.004, [66, 15, 12]),
    "colitis": (5200, 0.011, [3, 12, 18]),
}


def digitised(endpoint):
    """Return patient data rebuilt from one of the comparator's plots."""
    heights, at_risk = PLOTS[endpoint]
    survival = np.array(heights.split(), dtype=float)
    points = {"time": 2 * np.arange(len(survival)), "survival": survival}
    return hs.reconstruct_ipd(points, at_risk={6 * k: n for k, n in enumerate(at_risk)})


def extrapolations(endpoint):
    """Return the usual families, fitted to the comparator."""
    return hs.compare_survival(
        "Surv(time, status) ~ 1",
        digitised(endpoint),
        times=[24, 60, 120],
        time_unit="months",
    )


def network(endpoint):
    """Return the hazard ratios of every strategy, from all the trials together."""
    contrasts = TRIALS.assign(effect=np.log(TRIALS[endpoint]), se=TRIALS[f"{endpoint}_se"])
    return hs.nma(contrasts, reference=COMPARATOR, name=f"{endpoint} ratio").fit()


def survival_curves(os_family="loglogistic", waning=(3, 5)):
    """Return the comparator's curves under each strategy's hazard ratio, as the effect wanes."""
    background = LIFE_TABLE.curve(age=AGE, sex={"male": MALE, "female": 1 - MALE})
    curves = {}
    # The log-logistic fits PFS best, but its tail would cross OS, so the Weibull is used.
    for endpoint, family in {"pfs": "weibull", "os": os_family}.items():
        fit = hs.survreg(
            "Surv(time, status) ~ 1", digitised(endpoint), family, time_unit="months", name=endpoint
        ).fit()
        curve = fit.hazard_ratio(network(endpoint).ratios())
        if waning:
            curve = curve.wane(to=COMPARATOR, start=waning[0], end=waning[1])
        curves[endpoint] = curve.floor(background)
    return curves


def by_strategy(*values):
    return hs.by("strategy", dict(zip(STRATEGIES, values, strict=True)))


def treatment_costs(wastage):
    """Return the costs of three-weekly doses, until progression, dropout or the stopping rule."""
    months = by_strategy(
        hs.LogNormal(median=6, ci=(5.2, 6.9), name="months on chemotherapy"),
        hs.LogNormal(median=9, ci=(7.7, 10.5), name="months on rival"),
        hs.LogNormal(median=11, ci=(9.4, 12.9), name="months on new drug"),
    )
    on_treatment = hs.curve("weibull", shape=1.1, scale=months, time_unit="months")
    schedule, stop = 3 * WEEK * np.arange(35), by_strategy(18 * WEEK, 2, 2)
    prices = {
        "Drug": dose_cost(wastage),
        "Administration": hs.Gamma(mean=290, se=30, name="cost of an infusion"),
    }
    return {
        name: {"Progression-free": hs.during(on_treatment, hs.once(price, at=schedule), until=stop)}
        for name, price in prices.items()
    }


def dose_cost(wastage):
    """Return the cost of one dose of each drug."""
    weight = hs.column("weight")
    price = hs.Fixed(1000, range=(800, 1200), name="price of 100 mg")
    drugs = [
        (2 * weight, {20: 15, 80: 45}),
        (3 * weight, {40: 340, 100: 850}),
        (2 * weight, {50: price / 2, 100: price}),
    ]
    if wastage:
        return by_strategy(*(hs.vial_cost(dose, vials) for dose, vials in drugs))
    return by_strategy(*(dose * vials[max(vials)] / max(vials) for dose, vials in drugs))


def adverse_events():
    """Return the expected cost and QALY loss of severe events, which fall at the start."""
    cost = loss = 0
    for event, (price, qalys, counts) in ADVERSE_EVENTS.items():
        pairs = zip(STRATEGIES, counts, strict=True)
        risk = by_strategy(*(hs.Beta(a=n, b=300 - n, name=f"{event} on {s}") for s, n in pairs))
        cost += risk * hs.Gamma(mean=price, se=price / 5, name=f"cost of {event}")
        loss += risk * qalys
    return hs.once(cost), hs.once(-loss)


def later_therapy():
    """Return the cost of a further line. The share is of all who progress or die first."""
    treated = hs.Beta(mean=0.45, se=0.05, name="share given later therapy")
    course = hs.Gamma(mean=9000, se=1500, name="cost of later therapy")
    # After chemotherapy, the further line is often a dearer immunotherapy.
    return hs.once(treated * course * by_strategy(1.8, 1, 1), leaving="Progression-free")


def build_model(os_family="loglogistic", waning=(3, 5), wastage=True, ageing=True):
    """Return the base case, or with other arguments, a scenario."""
    decline = hs.population_utility(AGE + hs.time, MALE) / hs.population_utility(AGE, MALE)
    factor = decline if ageing else 1
    event_cost, event_qalys = adverse_events()
    return hs.PartitionedSurvivalModel(
        survival_curves(os_family, waning),
        states=["Progression-free", "Progressed", "Dead"],
        strategies=STRATEGIES,
        patients=PATIENTS,
        weights="share",
        utility={
            "Progression-free": hs.Beta(mean=0.76, se=0.02) * factor,
            "Progressed": hs.Beta(mean=0.62, se=0.04) * factor,
        },
        qalys={"Adverse event QALYs": event_qalys},
        costs={
            **treatment_costs(wastage),
            "Adverse events": event_cost,
            "Later therapy": later_therapy(),
            "Care": {
                "Progression-free": hs.Gamma(mean=2200, se=300),
                "Progressed": hs.Gamma(mean=4800, se=800),
            },
            "End of life": hs.once(hs.Gamma(mean=6500, se=1000), entering="Dead"),
        },
        discount=0.035,
        cycle_length=1 / 12,
        horizon=30,
    )


def analyse(model):
    """Return every result, under a heading."""
    psa = model.simulate(draws=1000, seed=1)
    severity = hs.severity(psa, comparator=COMPARATOR, life_table=LIFE_TABLE, age=AGE, male=MALE)
    decision = {"wtp": WTP, "weight": severity.weight}
    scenarios = {
        "Base case": model,
        "Weibull overall survival": build_model(os_family="weibull"),
        "No waning": build_model(waning=None),
        "Waning from 2 to 3 years": build_model(waning=(2, 3)),
        "Vials shared": build_model(wastage=False),
        "Utility not adjusted for age": build_model(ageing=False),
        "Ten-year horizon": model.replace(horizon=10),
    }
    research = {
        "Effect on overall survival": ["os ratio"],
        "Effect on progression": ["pfs ratio"],
        "Survival on chemotherapy": ["os"],
        "Utilities": ["utility[Progression-free]", "utility[Progressed]"],
    }
    return {
        "Extrapolations of PFS": extrapolations("pfs"),
        "Extrapolations of OS": extrapolations("os"),
        "Network for OS": network("os"),
        "Outcomes": psa,
        "Severity": severity,
        "Cost-effectiveness": hs.cea(psa, weight=severity.weight, currency="£"),
        "Tornado": hs.one_way(model, strategy="New drug", **decision),
        "Price threshold": hs.threshold(model, "price of 100 mg", bounds=(0, 2000), **decision),
        "Scenarios": hs.scenarios(scenarios, comparator=COMPARATOR, **decision),
        "EVPPI": hs.evppi(psa, research, **decision),
    }


if __name__ == "__main__":
    folder = Path("output/appraisal")
    folder.mkdir(parents=True, exist_ok=True)
    print("All the trial results, prices and utilities in this example are made up.")
    for heading, result in analyse(build_model()).items():
        if heading == "Cost-effectiveness":
            summary, plot = result.summary(wtp=WTP), result.plot_ceac()
        else:
            summary = result.summary()
            plot = result.plot_survival() if heading == "Outcomes" else result.plot()
        print(f"\n# {heading}\n\n{summary}")
        plot.figure.suptitle(heading)
        plot.figure.savefig(folder / f"{heading.lower().replace(' ', '_')}.png")
    print(f"The plots are saved in the folder {folder}")
