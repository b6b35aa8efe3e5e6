import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import hesimstats as hs

DATA = hs.datasets.load("onc3").query("patient_id % 4 == 0")
RESET, FORWARD = "Surv(time, status) ~ ", "Surv(time_start, time_stop, status) ~ "
MOVES = [("Stable", "Progression"), ("Stable", "Death"), ("Progression", "Death")]


def formulas(formula):
    return {"Stable": {"Progression": formula, "Death": formula}, "Progression": {"Death": formula}}


def rows_of(origin, destination):
    return DATA[(DATA["from"] == origin) & (DATA["to"] == destination)]


def lines_of(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


@pytest.fixture(scope="module")
def fit():
    return hs.multistate(formulas(RESET + "age"), DATA, clock="reset", subject="patient_id").fit()


def test_each_transition_is_its_own_survival_fit(fit):
    alone = {move: hs.survreg(RESET + "age", rows_of(*move)).fit() for move in MOVES}
    assert fit.llf == pytest.approx(sum(part.llf for part in alone.values()))
    assert fit.nobs == len(DATA)
    for move, part in alone.items():
        pd.testing.assert_frame_equal(fit[move].summary().frame, part.summary().frame)
        assert fit[move].aic == pytest.approx(part.aic)
        assert fit.params["{}->{}:scale:age".format(*move)] == part.params["scale:age"]
    predicted = fit.predict({"age": [50, 60]}, [1, 2])
    assert list(predicted) == ["from", "to", "row", "time", "estimate"]
    assert (
        predicted.estimate[-4:].tolist()
        == alone[MOVES[2]].predict({"age": [50, 60]}, [1, 2]).estimate.tolist()
    )


def test_the_parts_share_one_block_even_after_pickling(fit):
    part = pickle.loads(pickle.dumps(fit["Stable", "Death"]))
    gap = part.coef("scale:age") - fit.coef("Stable->Death:scale:age")
    assert (hs.evaluate(gap, draws=5).value == 0).all()
    assert (
        part.draw(5, seed=1)["scale:age"].tolist()
        == fit.draw(5, seed=1)["Stable->Death:scale:age"].tolist()
    )


def test_curves_are_fresh_and_follow_given(fit):
    fit.curves()["Stable"].clear()
    curves = fit.given(age=50).curves()
    assert [(a, b) for a, row in curves.items() for b in row] == MOVES
    assert curves["Progression"]["Death"].clock == "reset"
    survival = hs.evaluate(curves["Stable"]["Death"].survival(3)).value.item()
    assert survival == pytest.approx(fit["Stable", "Death"].predict({"age": 50}, 3).estimate.item())


def test_probabilities_compete_within_a_cycle(fit):
    def cell(move, t, kind):
        return fit[move].predict({"age": 50}, t, kind).estimate.to_numpy()

    t = np.linspace(2, 2.25, 21)
    staying = cell(MOVES[0], t, "survival") * cell(MOVES[1], t, "survival")
    exact = integrate.simpson(cell(MOVES[1], t, "hazard") * staying / staying[0], x=t)
    chances = {
        to: hs.evaluate(chance, {"age": 50, "cycle_length": 0.25}, times=2).value.item()
        for to, chance in fit.probabilities()["Stable"].items()
    }
    assert sum(chances.values()) == pytest.approx(1 - staying[-1] / staying[0])
    assert chances["Death"] == pytest.approx(exact, rel=1e-3)


def test_a_family_and_covariates_for_each_transition():
    dist = {"Stable": {"Progression": "gompertz", "Death": "exponential"}, "Progression": "weibull"}
    ancillary = {("Progression", "Death"): {"shape": "female"}}
    fit = hs.multistate(formulas(RESET + "1"), DATA, dist, ancillary=ancillary).fit()
    assert [fit[move].model.family.name for move in MOVES] == ["gompertz", "exponential", "weibull"]
    assert list(fit.params.filter(like="female").index) == ["Progression->Death:shape:female"]
    every = hs.multistate(formulas(RESET + "1"), DATA, ancillary={"shape": "female"}).fit()
    assert len(every.params.filter(like="shape:female")) == 3


@pytest.mark.parametrize("term", ["transition", "C(transition_id)"])
def test_a_saturated_joint_fit_equals_the_separate_fits(fit, term):
    shuffled = DATA.astype({"from": str, "to": str}).sample(frac=1, random_state=1)
    joint = hs.multistate(RESET + f"{term} * age", shuffled, ancillary=term, clock="reset").fit()
    assert joint.aic == pytest.approx(fit.aic)
    assert list(joint) == MOVES
    pd.testing.assert_frame_equal(
        joint.predict({"age": 50}, 4), fit.predict({"age": 50}, 4), atol=1e-6
    )


def test_the_bootstrap_resamples_patients(fit):
    boot, robust = fit.bootstrap(400, seed=1), fit.model.fit("cluster")
    assert boot.bse.tolist() == pytest.approx(robust.bse.tolist(), rel=0.15)
    assert boot[MOVES[1]].bse.tolist() == boot.bse.filter(like="Stable->Death").tolist()
    anonymous = hs.multistate(formulas(RESET + "age"), DATA).fit()
    with pytest.raises(hs.InputError, match="subject="):
        anonymous.bootstrap(10)
    assert anonymous.bootstrap(10, seed=1, subject="patient_id").draw(10).equals(boot.draw(10))


def test_a_runaway_in_one_transition_is_named_and_spares_the_rest():
    data = DATA.assign(status=DATA.status * ~((DATA["from"] == "Progression") & (DATA.female == 1)))
    with pytest.warns(hs.ConvergenceWarning, match="in 'Progression->Death:scale:female':"):
        fit = hs.multistate(formulas(RESET + "female"), data).fit()
    assert [fit[move].converged for move in MOVES] == [True, True, False]


@pytest.mark.parametrize(
    ("arguments", "fact"),
    [
        ({"formulas": {"Stable": {"Dead": RESET + "1"}}}, "Did you mean 'Stable->Death'"),
        ({"formulas": {"Stable": RESET + "1"}}, "origin: "),
        ({"origin": "From"}, "Did you mean 'from'"),
        ({"dist": {"Stable": "weibull"}}, "no family for 'Progression->Death'"),
        (
            {"data": DATA.assign(status=DATA.status * (DATA["to"] != "Death"))},
            "Stable->Death.*no events",
        ),
        ({"data": DATA.assign(to=DATA["to"].where(DATA.status == 1))}, "missing in rows"),
        ({"data": DATA.assign(to=DATA["from"])}, "to itself"),
    ],
)
def test_bad_input_is_refused(arguments, fact):
    with pytest.raises(hs.InputError, match=fact):
        hs.multistate(**{"formulas": formulas(RESET + "1"), "data": DATA} | arguments)


@pytest.mark.parametrize(
    ("arguments", "fact"),
    [
        (
            {"formulas": {"Stable": formulas(RESET + "1")["Stable"]}},
            "No formula.*Progression->Death",
        ),
        ({"data": DATA[DATA.status == 1]}, "different numbers of rows"),
        ({"clock": "forward"}, "none of its rows start after"),
        ({"formulas": formulas(FORWARD + "1"), "clock": "reset"}, "all of its rows start after"),
        ({"formulas": RESET + "transition + time_start"}, "'time_start' has one value"),
    ],
)
def test_likely_slips_are_warned_of(arguments, fact):
    with pytest.warns(hs.HesimstatsWarning, match=fact):
        hs.multistate(**{"formulas": formulas(RESET + "1"), "data": DATA} | arguments)


def test_the_plotted_fit_is_the_models_occupancy_and_close_to_the_data():
    fit = hs.multistate(formulas(RESET + "1"), DATA, "exponential").fit()
    a, b, c = np.exp(fit.params)
    times = np.array([1.0, 5, 10])
    ill = a / (a + b - c) * (np.exp(-c * times) - np.exp(-(a + b) * times))
    chained, exact = (lines_of(fit.plot(times, entry=entry)) for entry in (None, "time_start"))
    assert chained["Progression"] == pytest.approx(ill, abs=0.01)
    assert chained["Death, Aalen–Johansen, by stay"] == pytest.approx(
        exact["Death, Aalen–Johansen"], abs=0.03
    )
    assert len(fit.plot(times, by="strategy_name").axes) == 3


@pytest.mark.parametrize("position", [0, 1])
def test_the_plotted_steps_match_the_reference(shared, position):
    case = json.loads((shared / "reference" / "survival.json").read_text())["aalen_johansen"][
        position
    ]
    data = pd.read_csv(shared / "data" / case["data"], float_precision="round_trip")
    for name, value in case.get("filter", {}).items():
        data = data[data[name] == value]
    formula = "Surv({entry}, {time}, {event}) ~ transition".format(**case["columns"])
    lines = lines_of(hs.multistate(formula, data, clock="forward").fit().plot(case["times"]))
    steps = np.column_stack([line for name, line in lines.items() if "Aalen" in name])
    assert steps == pytest.approx(np.array(case["state_probabilities"]), abs=1e-10)


def test_a_cohort_model_gives_the_same_from_the_fit_as_from_its_probabilities(fit):
    shared = {"strategies": ["SOC"], "patients": {"age": [50]}, "discount": 0, "horizon": 10}
    whole, edited = (
        hs.CohortModel(transitions, **shared).simulate(draws=3, seed=1).totals()
        for transitions in (fit, fit.probabilities())
    )
    pd.testing.assert_frame_equal(whole, edited)


def test_two_moves_that_end_one_stay_are_warned_of():
    patient = DATA["patient_id"].iloc[0]
    data = DATA.assign(status=DATA["status"].mask(DATA["patient_id"] == patient, 1))
    with pytest.warns(hs.DataWarning, match=f"Patients {patient} leave 'Stable' by two"):
        hs.multistate(formulas(RESET + "1"), data, clock="reset", subject="patient_id")


@pytest.mark.parametrize("terms", ["1", "age + female"])
def test_one_formula_that_gives_all_transitions_the_same_hazard_warns(terms):
    with pytest.warns(hs.ModelWarning, match=r"3 transitions.*same hazard.*one_hazard") as told:
        hs.multistate(RESET + terms, DATA, clock="reset")
    assert len(told) == 1
    for apart in ("transition", "to", "transition:age"):
        hs.multistate(f"{RESET}{terms} + {apart}", DATA, clock="reset")
    hs.multistate(RESET + terms, DATA, "cox", "reset")
