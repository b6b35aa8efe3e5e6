import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import hesimstats as hs

NAMES = {"Old": r"$5 \or$ less", "New": "_new", "Newer": 3}
PLOTS = ["plane", "increments", "icer", "frontier", "ceac", "ceaf", "nmb", "expected_loss"]


@pytest.mark.parametrize("plot", PLOTS)
def test_each_name_is_in_the_legend_as_typed(psa, plot):
    psa = psa.assign(strategy=psa["strategy"].map(NAMES), cost=psa["cost"] ** 2 / 1e5)
    _, ax = plt.subplots()
    assert getattr(hs.cea(psa, wtp=[0, 1e4, 5e4], currency="$"), f"plot_{plot}")(ax=ax) is ax
    ax.figure.canvas.draw()
    shown = [text.get_text() for text in ax.get_legend().get_texts()]
    expected = list(map(str, NAMES.values()))
    assert set(expected[1:] if plot in PLOTS[:3] else expected) <= set(shown)


def test_a_strategy_keeps_its_colour(psa):
    cea = hs.cea(psa, wtp=[0, 5e4])
    assert cea.plot_ceac().lines[1].get_color() == cea.plot_ceac(True).lines[0].get_color()


def test_the_plane_shows_every_draw(psa):
    cea = hs.cea(psa)
    points = np.concatenate([cloud.get_offsets() for cloud in cea.plot_plane(5e4).collections])
    rows = cea.increments().sort_values(["strategy", "draw"])
    np.testing.assert_array_equal(points, rows[["incremental_qalys", "incremental_cost"]])


def test_net_benefit_bands_are_quantiles(psa):
    band = hs.cea(psa, wtp=[0, 1]).plot_nmb(level=0.5).collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == 0, 1].min() == pytest.approx(np.quantile(-psa["cost"][:200], 0.25))


def test_groups_get_a_panel_or_a_line_each(psa):
    cea = hs.cea(pd.concat([psa.assign(group=0), psa.assign(group=1)]), [0, 4e4], by_group=True)
    for figure in (cea.plot_ceaf(), cea.plot_plane(), cea.plot_frontier()):
        assert [ax.get_title() for ax in figure.axes] == ["0", "1"]
    line = cea.plot_evpi(population=10).lines[1]
    assert line.get_ydata()[1] == pytest.approx(10 * hs.cea(psa, wtp=4e4).evpi()["evpi"][0])


def test_a_strategy_keeps_its_colour_from_plot_to_plot(psa):
    def colours(ax):
        return {line.get_label(): line.get_color() for line in ax.lines}

    expected = colours(hs.cea(psa).plot_ceac())
    assert colours(hs.convergence(psa, 5e4).plot()).items() < expected.items()
    bar = hs.scenarios({"Base": psa}, wtp=5e4).plot().patches[0]
    assert bar.get_facecolor()[:3] == expected["New"]
