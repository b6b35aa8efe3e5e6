from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from matplotlib.colors import to_rgb

import hesimstats as hs
from hesimstats.plotting import style

ARMS = ["Usual $care$", "_New", "Add-on"]


@pytest.fixture(autouse=True)
def no_strategy_has_been_drawn(monkeypatch):
    monkeypatch.setattr(style, "_KEPT", {})


@pytest.fixture(scope="module")
def trial():
    random = np.random.default_rng(1)
    death = np.tile(random.weibull(1.3, 60) * 20, 3) * np.repeat([1, 2, 1.5], 60)
    months = np.minimum(death.round(), 48) + 1
    return pd.DataFrame({"arm": np.repeat(ARMS, 60), "t": months, "d": (death < 48) * 1})


def estimate(data, formula="Surv(t, d) ~ arm", **options):
    return hs.kaplan_meier(formula, data, time_unit="months", **options)


def partitioned(strategies=ARMS, **changes):
    ratios = [1, hs.Uniform(0.4, 0.6, name="hr"), 0.8]
    ratio = hs.by("strategy", dict(zip(ARMS, ratios, strict=True)))
    usual = hs.curve("exponential", rate=0.3)
    curves = {
        "pfs": hs.curve("exponential", rate=1).hazard_ratio(ratio),
        "os": usual.hazard_ratio(ratio).wane(usual, 2, 4),
    }
    arguments = {"horizon": 6, "cycle_length": 0.25, "discount": 0, "costs": 900 / ratio}
    return hs.PartitionedSurvivalModel(curves, [*"SPD"], strategies, **arguments | changes)


def lines_of(ax):
    return {line.get_label(): line for line in ax.lines}


def legend_colours(plot):
    figure = plot.figure
    figure.canvas.draw()
    legend = figure.legends[0] if figure.legends else figure.axes[0].get_legend()
    found = {}
    for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True):
        colour = handle.get_color() if hasattr(handle, "get_color") else handle.get_facecolor()
        found[text.get_text()] = to_rgb(colour)
    plt.close(figure)
    return found


def test_a_strategy_keeps_its_colour_whatever_is_shown_and_in_any_order(trial):
    psa = partitioned().simulate(draws=5, seed=1)
    two = partitioned(ARMS[:0:-1])
    plots = [
        lambda: estimate(trial[trial["arm"] != "Add-on"]).plot(),
        lambda: hs.cea(psa).plot_plane(),
        lambda: hs.cea(two.simulate(draws=5, seed=1)).plot_ceac(),
        lambda: two.simulate().plot_states(),
        lambda: psa.plot_hazard_ratio("_New"),
        lambda: hs.scenarios({"Two": two}, wtp=1000).plot(),
        lambda: estimate(trial).plot("qq"),
        lambda: hs.survreg("Surv(t, d) ~ arm", trial, time_unit="months").fit().plot(level=None),
    ]
    seen = {arm: [] for arm in ARMS}
    for plot in plots:
        for name, colour in legend_colours(plot()).items():
            seen.get(name, []).append(colour)
    assert all(len(colours) >= 4 and len(set(colours)) == 1 for colours in seen.values())
    assert len({colours[0] for colours in seen.values()}) == 3


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.lists(st.integers(0, 30), unique=True, max_size=14), max_size=8))
def test_strategies_in_one_plot_never_look_alike(plots):
    style._KEPT.clear()
    for names in map(style.Strategies, plots):
        looks = style.line_styles(names)
        assert len({str(look) for look in looks.values()}) == len(names)
        assert len(names) > 10 or len({look["color"] for look in looks.values()}) == len(names)
        assert style.line_styles(style.Strategies(names[::-1])) == looks


def written(ax):
    """The numbers under each time, from the top down."""
    found = {}
    for text in ax.texts:
        if text.get_text().isdigit():
            found.setdefault(text.xy[0], []).append(int(text.get_text()))
    return found


@pytest.mark.parametrize("late", [False, True])
def test_numbers_at_risk_are_those_of_lifelines(trial, late):
    data = trial.assign(entry=(trial.index % 3 == 0) * late * (trial["t"] / 2 - 0.25))
    times = [0, 6, 12, 49, 60]
    ax = estimate(data, "Surv(entry, t, d) ~ arm").plot(at_risk=times)
    ax.figure.canvas.draw()
    for k, (_, arm) in enumerate(data.groupby("arm")):
        events = KaplanMeierFitter().fit(arm["t"], arm["d"], entry=arm["entry"]).event_table
        expected = [
            events["entrance"][:time].sum() - events["removed"][events.index < time].sum()
            for time in map(float, times)
        ]
        assert [written(ax)[time][k] for time in times] == expected
    assert set(ARMS) <= {text.get_text() for text in ax.texts}
    for text in ax.texts:
        assert ax.figure.bbox.contains(*text.get_window_extent().p0), "nothing is cut off"


def test_numbers_at_risk_stand_at_the_ticks_and_count_weights():
    data = {"t": [1, 2, 3, 4], "d": [1, 0, 1, 0], "n": [10, 20, 30, 40]}
    km = hs.kaplan_meier("Surv(t, d) ~ 1", data, weights="n", weight_type="frequency")
    ax = km.plot(at_risk=True)
    assert list(written(ax)) == list(ax.get_xticks())
    assert [written(ax)[time] for time in (0, 2, 2.5, 4)] == [[100], [90], [70], [40]]
    for bad, fact in [({"kind": "loglog", "at_risk": True}, "axis"), ({"kind": "qq"}, "has one")]:
        with pytest.raises(hs.InputError, match=fact):
            km.plot(**bad)


def test_quantiles_lie_on_the_time_ratio():
    times = np.arange(1.0, 41)
    data = {"t": [*times, *3 * times], "d": np.tile(times <= 30, 2), "arm": [*"A" * 40, *"B" * 40]}
    check = hs.proportional_hazards("Surv(t, d) ~ arm", data)
    for ax in (estimate(data).plot("qq"), check.plot("qq")):
        x, y = lines_of(ax)["B"].get_data()
        assert y == pytest.approx(3 * x)
        assert (x.min(), x.max()) == (1, 30), "no quantile beyond the data"
        assert ax.lines[1].get_slope() == pytest.approx(3)


def test_the_implied_hazard_ratio_follows_the_waning():
    pfs, overall = partitioned().simulate().plot_hazard_ratio().axes
    assert lines_of(pfs)["Add-on"].get_ydata() == pytest.approx(0.8)
    times, ratios = lines_of(overall)["_New"].get_data()
    assert ratios == pytest.approx(np.interp(times, [2, 4], [0.5, 1]))
    assert times[0] == 0.125
    with pytest.raises(hs.InputError, match="only strategy"):
        partitioned(ARMS[:1]).simulate().plot_hazard_ratio()


def test_final_curves_stand_over_the_trial_in_years_and_the_patients_own_population(trial):
    patients = pd.DataFrame({"rate": [0.01, 0.1, 0.01], "w": [1, 2, 1]})
    outcomes = partitioned(patients=patients, weights="w").simulate(draws=9, seed=1)
    km, healthy = estimate(trial), hs.curve("exponential", rate=hs.column("rate"))
    pfs, overall = map(lines_of, outcomes.plot_survival(observed=km, population=healthy).axes)
    assert set(pfs) == set(ARMS)
    steps, rows = overall["_New, Kaplan–Meier"], km.frame.query("arm == '_New'")
    assert steps.get_xdata() == pytest.approx(rows["time"] / 12)
    assert steps.get_ydata() == pytest.approx(rows["estimate"])
    assert steps.get_color() == overall["_New"].get_color()
    times, alive = overall["General population"].get_data()
    assert alive == pytest.approx((np.exp(-0.01 * times) + np.exp(-0.1 * times)) / 2)
    means = outcomes.survival().query("strategy == '_New' and curve == 'os'").groupby("time")
    assert overall["_New"].get_ydata() == pytest.approx(means["prob"].mean())
    for bad, fact in [({"OS": km}, "'os'"), (trial, "kaplan_meier")]:
        with pytest.raises(hs.InputError, match=fact):
            outcomes.plot_survival(observed=bad)


def test_a_tornado_on_the_icer_marks_each_change_of_quadrant():
    new = hs.column("strategy") == "New"
    price = hs.Fixed(1000, range=(-200, 1500), name="price")
    gain = hs.Fixed(0.1, range=(-0.02, 0.2), name="gain")
    extra = hs.Fixed(0, range=(-500, 9000), name="extra")
    dose = hs.Fixed(1, range=(-1, 2), name="dose")
    model = hs.DecisionModel(
        ["Old", "New"], qalys=gain * dose * new, costs=(price + extra) * dose * new
    )
    ax = hs.one_way(model, wtp=20_000).plot(kind="icer")
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names[-1] == "extra", "the widest bar, but in one quadrant"
    low = dict(zip(names, ax.containers[0], strict=True))
    high = dict(zip(names, ax.containers[1], strict=True))
    assert low["extra"].get_x() + low["extra"].get_width() == pytest.approx(5000)
    assert high["extra"].get_x() + high["extra"].get_width() == pytest.approx(100_000)
    assert low["price"].get_width() == pytest.approx(-10_000), "to 0, not to a negative ratio"
    assert low["gain"].get_width() > 90_000, "dominated is beyond every ratio"
    assert {name for name in names if low[name].get_hatch()} == {"price", "gain", "dose"}
    assert not any(bar.get_hatch() for bar in high.values())
    assert {text.get_text() for text in ax.texts} == {
        "dominant",
        "dominated",
        "10,000 (south-west)",
    }
    with pytest.raises(hs.InputError, match="no ICER"):
        hs.one_way(model.set({"gain": 0}), wtp=1).plot(kind="icer")


@pytest.mark.parametrize(("states", "lowest"), [("ABC", "ABC"), ("ABCD", "CD"), ("ABCDE", "CDE")])
def test_only_the_panels_of_states_that_number_their_time_name_it(states, lowest):
    exits = {state: {after: 0.3} for state, after in pairwise(states)}
    figure = hs.CohortModel(exits, ["Old", "New"], cycles=9, discount=0).simulate().plot_states()
    assert [ax.get_title() for ax in figure.axes if ax.get_xticklabels()] == list(lowest)
    assert [ax.get_title() for ax in figure.axes if ax.get_xlabel()] == list(lowest)
