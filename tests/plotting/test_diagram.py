from itertools import combinations, pairwise

import matplotlib.pyplot as plt
import pytest
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

import hesimstats as hs


def chain(count):
    names = [f"Health state {k}, which costs $5 to $6" for k in range(count - 1)]
    rows = {name: {"Dead": 0.1} for name in names}
    for earlier, later in pairwise(names):
        rows[earlier][later] = rows[later][earlier] = 0.1
    return hs.CohortModel(rows, ["SOC"], cycles=1, discount=0)


@pytest.mark.parametrize("given_axes", [False, True])
@pytest.mark.parametrize("count", [2, 3, 4, 5, 9, 20])
def test_names_fit_their_boxes_and_boxes_keep_apart(count, given_axes):
    model = chain(count)
    ax = model.plot(plt.subplots()[1] if given_axes else None)
    ax.figure.canvas.draw()
    boxes = [p.get_window_extent() for p in ax.patches if isinstance(p, FancyBboxPatch)]
    assert [text.get_text().replace("\n", " ") for text in ax.texts] == model.states
    assert sum(isinstance(p, FancyArrowPatch) for p in ax.patches) == 3 * count - 5
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    for text, box in zip(ax.texts, boxes, strict=True):
        assert all(box.contains(*corner) for corner in text.get_window_extent().corners())
        assert all(ax.figure.bbox.contains(*corner) for corner in box.corners())
