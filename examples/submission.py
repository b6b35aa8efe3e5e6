"""A submission: from a trial's ADaM files to the workbook and the Word file.

The trial is simulated by this script, and the drug, its prices and the utilities are made up. Only
the life table and the population's utilities are real. The results advise on nothing.
"""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import hesimstats as hs

STRATEGIES = OLD, NEW = ["Chemotherapy", "New drug"]
WTP, WEEK, AGE, MALE = 30_000, 7 / 365.25, 62, 0.55
TRIAL, MADE_UP = "Simulated trial", "Made up for this example"
NOTICE = "The trial in this example is simulated, and its prices and utilities are made up."
FAMILIES = {
    "Exponential": "exponential",
    "Weibull": "weibull",
    "Gompertz": "gompertz",
    "Gamma": "gamma",
    "Log-normal": "lognormal",
    "Log-logistic": "loglogistic",
    "Generalised gamma": "gengamma",
}
SCENARIOS = {
    "OS: Weibull": {"OS curve": "Weibull"},
    "OS: generalised gamma": {"OS curve": "Generalised gamma"},
    "PFS: gamma": {"PFS curve": "Gamma"},
    "Time on treatment: log-logistic": {"TTD curve": "Log-logistic"},
    "No waning": {"Waning": "None"},
    "Waning from 2 to 3 years": {"waning starts": 2, "waning ends": 3},
    "Utility not adjusted for age": {"Ageing": "Not adjusted"},
    "List price": {"price discount": 0},
    "Ten-year horizon": {"horizon": 10},
    "Discounting at 1.5%": {"discount": 0.015},
}


def write_simulated_adam(folder, size=600, seed=4):
    """Write ADSL and ADTTE for a trial that never took place, and return their paths."""
    random = np.random.default_rng(seed)
    is_new = np.arange(size) % 2 == 1
    progression = 0.8 * np.where(is_new, 1.6, 1) * random.weibull(1.3, size)
    early_death = 6 * random.weibull(1.2, size)
    pfs = np.minimum(progression, early_death)
    later = np.exp(random.normal(np.where(is_new, 0.15, -0.1), 0.8))
    years = {
        "PFS": pfs,
        "OS": np.where(early_death < progression, early_death, progression + later),
        "TTD": np.minimum(pfs, random.exponential(4, size)),
    }
    follow_up = random.uniform(2, 3.5, size)
    adsl = pd.DataFrame({"STUDYID": "SIMULATED", "USUBJID": [f"SIM-{k:03}" for k in range(size)]})
    records = [
        adsl.assign(
            PARAMCD=code,
            AVAL=np.ceil(365.25 * np.minimum(time, follow_up)),
            AVALU="DAYS",
            CNSR=(time > follow_up).astype(int),
        )
        for code, time in years.items()
    ]
    paths = Path(folder, "simulated_adtte.csv"), Path(folder, "simulated_adsl.csv")
    pd.concat(records).to_csv(paths[0], index=False)
    adsl.assign(TRT01P=np.where(is_new, NEW, OLD), ITTFL="Y").to_csv(paths[1], index=False)
    return paths


@cache
def trial():
    """Return a row for each patient, with each endpoint in years."""
    with tempfile.TemporaryDirectory() as folder:
        patients = hs.read_adam(*write_simulated_adam(folder), where="ITTFL == 'Y'")
    return patients.rename(columns={"TRT01P": "strategy"})


def evidence(endpoint):
    """Return an endpoint's formula and patients. Only the new drug has a time on treatment."""
    response = f"Surv({endpoint.lower()}_time, {endpoint.lower()}_status)"
    if endpoint == "TTD":
        return f"{response} ~ 1", trial().query("strategy == @NEW")
    return f"{response} ~ strategy", trial()


def extrapolation(endpoint, default):
    """Return a drop-down of the seven usual families, fitted to an endpoint."""
    fits = {
        label: hs.survreg(*evidence(endpoint), dist, name=f"{endpoint} {label}").fit(source=TRIAL)
        for label, dist in FAMILIES.items()
    }
    return hs.switch(f"{endpoint} curve", fits, default=default)


def general_population():
    """Return the survival of people of the patients' age and sex."""
    table = hs.life_table(hs.datasets.load("life_table_england_2017_2019"))
    male = hs.Fixed(MALE, name="share male", source=TRIAL)
    age = hs.Fixed(AGE, name="starting age", unit="years", source=TRIAL)
    utility = hs.population_utility(age + hs.time, male) / hs.population_utility(age, male)
    return table.curve(age=age, sex={"male": male, "female": 1 - male}), utility


def money(name, mean, unit):
    return hs.Gamma(mean=mean, se=mean / 10, name=name, unit=f"£ {unit}", source=MADE_UP)


def drug_costs():
    """Return the cost of three-weekly doses: six of chemotherapy, or two years of the new drug."""
    price = hs.Fixed(1900, name="list price", unit="£ a dose", source=MADE_UP)
    discount = hs.Fixed(0.4137, name="price discount", source=MADE_UP, confidential=True)
    infusion, doses = money("infusion", 290, "a dose"), 3 * WEEK * np.arange(35)
    old = hs.once(money("chemotherapy", 450, "a dose") + infusion, at=doses[:6])
    new = hs.once(price * (1 - discount) + infusion, at=doses)
    on_drug = extrapolation("TTD", "Weibull")
    return {"Progression-free": hs.by("strategy", {OLD: old, NEW: hs.during(on_drug, new)})}


def build_model():
    """Return the base case."""
    background, decline = general_population()
    start = hs.Fixed(3, range=(2, 4), name="waning starts", unit="years", source=MADE_UP)
    end = hs.Fixed(5, range=(4, 7), name="waning ends", unit="years", source=MADE_UP)
    overall = extrapolation("OS", "Log-logistic")
    waning = {"Gradual": overall.wane(to=OLD, start=start, end=end), "None": overall}
    curves = {"PFS": extrapolation("PFS", "Weibull"), "OS": hs.switch("Waning", waning)}
    ageing = hs.switch("Ageing", {"Adjusted": decline, "Not adjusted": 1})
    utility = {
        state: hs.Beta(mean=mean, se=se, name=f"utility {state.lower()}", source=MADE_UP) * ageing
        for state, mean, se in [("Progression-free", 0.78, 0.02), ("Progressed", 0.64, 0.04)]
    }
    with hs.meant("crossing"):  # Some of the families give a PFS whose tail passes OS.
        return hs.PartitionedSurvivalModel(
            {name: curve.floor(background) for name, curve in curves.items()},
            states=["Progression-free", "Progressed", "Dead"],
            strategies=STRATEGIES,
            utility=utility,
            costs={
                "Drug": drug_costs(),
                "Care": {
                    "Progression-free": money("care before progression", 2200, "a year"),
                    "Progressed": money("care after progression", 4800, "a year"),
                },
                "End of life": hs.once(money("end of life", 6500, "a death"), entering="Dead"),
            },
            discount=0.035,
            cycle_length=WEEK,
            horizon=40,
            hazards="cycle",
        )


def analyse(model, psa):
    """Return all that the Word file shows."""
    england = {
        "life_table": hs.datasets.load("life_table_england_2017_2019"),
        "utility": hs.datasets.load("utility_norms_england_3l"),
    }
    return [
        NOTICE,
        model,
        [hs.kaplan_meier(*evidence(endpoint)) for endpoint in ("PFS", "OS")],
        [hs.compare_survival(*evidence(endpoint)) for endpoint in ("PFS", "OS", "TTD")],
        psa,
        hs.cea(psa, currency="£"),
        hs.severity(model.simulate(), age=AGE, male=MALE, method="calculator", **england),
        hs.one_way(model, wtp=WTP),
        hs.scenarios(model, scenarios=SCENARIOS, wtp=WTP),
    ]


if __name__ == "__main__":
    folder = Path("output/submission")
    folder.mkdir(parents=True, exist_ok=True)
    model = build_model()
    psa = model.simulate(draws=1000, seed=1)
    cea = hs.cea(psa, currency="£")
    print(NOTICE, cea.summary(wtp=WTP), sep="\n", end="\n\n")
    cea.plot_plane(wtp=WTP).figure.savefig(folder / "plane.png")
    hs.to_excel(model, folder / "model.xlsx", psa=psa, scenarios=SCENARIOS, wtp=WTP)
    results, title = analyse(model, psa), "New drug against chemotherapy (a simulated trial)"
    hs.report(results, folder / "submission.docx", title=title, wtp=WTP)
    hs.report(results, folder / "redacted.docx", title=title, wtp=WTP, redact=True)
    print(f"The plot, the workbook and the Word files are in the folder {folder}")
