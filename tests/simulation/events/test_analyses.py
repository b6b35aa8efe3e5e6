"""An event model in everything that takes a model or its outcomes."""

import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import hesimstats as hs

TIMES = np.arange(11.0)
RUN = {"draws": 60, "seed": 3, "replicates": 1500, "times": TIMES}


@pytest.fixture(scope="module")
def model():
    """Attacks are Poisson, at a rate that doubles at 5 years: 15 times the rate in all."""
    ratio = hs.by("strategy", {"Old": 1, "New": hs.Uniform(0.3, 0.9, name="ratio")})
    attack = hs.curve("exponential", rate=0.2 * ratio * hs.attribute("risk"))
    worsening = {"risk": 2, "kind": hs.chance({"mild": 0.5, "=severe": 0.5})}
    return hs.IndividualModel(
        strategies=["Old", "New"],
        attributes={"risk": 1, "kind": "mild"},
        events={"Worse": hs.event(at=5, set=worsening), "Attack": hs.event(attack)},
        qalys=hs.once(-0.1, on="Attack"),
        costs={
            "Attacks": hs.once(hs.Gamma(mean=1000, se=10, name="bill"), on="Attack"),
            "Drug": hs.by("strategy", {"Old": 0, "New": 360}),
        },
        discount=0,
        horizon=10,
    )


@pytest.fixture(scope="module")
def psa(model):
    return model.simulate(**RUN, keep_paths=True, threads=1)


def benefit(ratio):
    """Return New's gain in net benefit, at 20,000 a QALY."""
    return 3 * (1 - ratio) * 3000 - 3600


def test_each_draw_has_its_own_parameters(psa):
    new = psa.totals().query("strategy == 'New'")
    expected = 3 * psa.parameters["ratio"] * psa.parameters["bill"]
    np.testing.assert_allclose(new["Attacks"], expected, rtol=0.12)


def test_results_by_time_add_up(psa):
    by_time = psa.by_time().query("strategy == 'Old'").groupby("time")["Attacks"].mean()
    np.testing.assert_allclose(by_time.iloc[:10], np.repeat([200, 400], 5), rtol=0.03)
    summed = psa.by_time().groupby(["draw", "strategy"], observed=True)["cost"].sum()
    np.testing.assert_allclose(summed, psa.totals()["cost"], rtol=1e-10)


def test_the_tornado_and_scenarios_follow_the_closed_form(model):
    row = hs.one_way(model, wtp=20_000).frame.query("parameter == 'ratio'").iloc[0]
    found = row[["inmb_low", "inmb_high"]].to_numpy(float)
    np.testing.assert_allclose(found, benefit(row[["low", "high"]].to_numpy(float)), atol=70)
    frame = hs.scenarios(model, {"Strong": {"ratio": 0.2}}, wtp=30_000).frame
    assert frame["incremental_cost"].iloc[-1] == pytest.approx(3600 - 3 * 0.8 * 1000, abs=20)


def test_the_value_of_information_is_that_of_the_ratio(psa):
    gains = benefit(psa.parameters["ratio"])
    expected = gains.clip(lower=0).mean() - max(gains.mean(), 0)
    found = hs.evppi(psa, "ratio", wtp=20_000).frame["evppi"].item()
    assert found == pytest.approx(expected, rel=0.1)


def test_the_checks_pass(model):
    assert model.check().frame["passed"].all()


def test_saved_outcomes_keep_the_history_and_attributes(psa, tmp_path):
    hs.save(psa, tmp_path / "psa.hesim")
    again = hs.load(tmp_path / "psa.hesim")
    assert again.history.equals(psa.history)
    assert again.attributes().equals(psa.attributes())
    assert again.totals().equals(psa.totals())


def test_the_report_lists_the_events(model, tmp_path):
    hs.report(model, model.simulate(replicates=2000, times=TIMES), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "events › Worse" in page
    assert "attributes › risk" in page


def test_the_workbook_refuses_it(model, tmp_path):
    with pytest.raises(hs.InputError, match="IndividualModel"):
        hs.to_excel(model, tmp_path / "model.xlsx")


def test_any_workers_give_the_same_bits(model, psa, dask):
    copy = pickle.loads(pickle.dumps(model))
    with ProcessPoolExecutor(2) as pool:
        for where in ({"threads": 2}, {"executor": pool}, {"executor": dask}):
            again = copy.simulate(**RUN, keep_paths=True, **where)
            assert again.totals().equals(psa.totals())
            assert again.history.equals(psa.history)


def test_the_plot_marks_each_event_of_the_lives_shown(psa):
    ax = psa.plot_history(lives=3)
    shown = psa.history.query("draw == 0 and replicate < 3")
    marked = np.concatenate([line.get_xdata() for line in ax.lines])
    np.testing.assert_allclose(np.sort(marked), np.sort(shown["time"]))


@pytest.mark.parametrize(("fatal", "crosses"), [(0.3, {"Old age", "Dead"}), (0, {"Old age"})])
def test_the_plot_marks_a_death_once_and_names_its_event(fatal, crosses):
    events = {
        "Fall": hs.event(every=1, to=hs.chance({"Dead": fatal}) if fatal else None),
        "Old age": hs.event(at=2.5, to="Dead"),
    }
    model = hs.IndividualModel(strategies=["SOC"], events=events, discount=0)
    lives = model.simulate(keep_paths=True, replicates=20, seed=1)
    ax = lives.plot_history(lives=20)
    assert {text.get_text() for text in ax.get_legend().texts} == {"Alive", "Fall", *crosses}
    marked = np.concatenate([line.get_xdata() for line in ax.lines])
    assert (marked == 2.5).sum() == (lives.history["event"] == "Old age").sum() > 0
    black = [line.get_xdata() for line in ax.lines if line.get_color() == "black"]
    np.testing.assert_allclose(np.sort(np.concatenate(black)), np.sort(lives.paths["stop"]))
