import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import hesimstats as hs
from hesimstats.plotting.lines import plot_lines


def draws_of(names):
    index = pd.MultiIndex.from_product([names, range(101), [0, 1e6]], names=["name", "draw", "x"])
    return index.to_frame(index=False).assign(y=lambda frame: frame["draw"] ** 2)


@pytest.mark.parametrize(("level", "limits"), [(0.9, (25, 9025)), (0.5, (625, 5625))])
def test_bands_are_quantiles_of_the_draws(level, limits):
    ax = plot_lines(draws_of(["A"]), "x", "y", level=level)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx(limits)
    assert ax.lines[0].get_ydata() == pytest.approx(np.mean(np.arange(101) ** 2))


@pytest.mark.parametrize(("panels", "lowest"), [("ABC", "ABC"), ("ABCD", "CD"), ("ABCDE", "CDE")])
def test_only_the_lowest_panel_of_each_column_names_its_x_axis(panels, lowest):
    figure = plot_lines(draws_of(list(panels)), "x", "y", panel="name")
    assert [ax.get_title() for ax in figure.axes if ax.get_xlabel()] == list(lowest)


def test_names_are_shown_as_typed_and_no_setting_changes():
    names = ["_old", r"$5 \or$ 10", 0, 2.5]
    before = dict(mpl.rcParams)
    ax = plot_lines(draws_of(names), "x", "y", hue="name", xlabel=r"$\bad$")
    ax.figure.canvas.draw()  # Would fail on the text as mathematics.
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(map(str, names))
    assert "1,000,000" in [tick.get_text() for tick in ax.get_xticklabels()]
    assert dict(mpl.rcParams) == before


def test_many_lines_all_differ():
    ax = plot_lines(draws_of(range(25)), "x", "y", hue="name", level=None)
    assert len({(line.get_color(), str(line._unscaled_dash_pattern)) for line in ax.lines}) == 25


def test_ax_is_used_for_one_panel_and_refused_for_several():
    _, ax = plt.subplots()
    assert plot_lines(draws_of(["A"]), "x", "y", ax=ax) is ax
    assert len(plot_lines(draws_of(range(5)), "x", "y", panel="name").axes) == 5
    with pytest.raises(hs.InputError, match="2 panels"):
        plot_lines(draws_of(["A", "B"]), "x", "y", panel="name", ax=ax)
