"""Two-way sensitivity analysis: a map of the best strategy."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hesimstats.decision.checks import amount, amounts, count
from hesimstats.decision.draws import ROUNDING
from hesimstats.decision.result import Result, keeps_confidence
from hesimstats.decision.sensitivity.batches import Batches
from hesimstats.errors import InputError, quoted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TwoWay(Result):
    """The best strategy over a grid of two parameters, as `two_way` returns it.

    Attributes
    ----------
    frame : DataFrame
        A row for each point: a column for each of the two parameters, the best `strategy`, its
        `nmb`, and its `margin` over the next best.
    """

    def __init__(
        self, batches: Batches, axes: dict[str, np.ndarray], nmb: np.ndarray, wtp: float
    ) -> None:
        frame = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
        ranked = np.sort(nmb, axis=0)
        best = (nmb >= ranked[-1] - ROUNDING * np.abs(ranked[-1])).argmax(axis=0)
        columns = {"strategy": pd.Index(batches.strategies)[best], "nmb": ranked[-1]}
        frame = pd.concat(
            [frame, pd.DataFrame(columns).assign(margin=ranked[-1] - ranked[-2])], axis=1
        )
        super().__init__(frame, f"The best strategy {batches.at(wtp)}", batches.notes)
        self._axes, self._strategies, self._best = axes, batches.strategies, best
        self._nmb = nmb.reshape(len(nmb), *map(len, axes.values()))
        self._base = [batches.parameter_table.find(name).base for name in axes]

    def _shown(self) -> pd.DataFrame:
        shares = np.bincount(self._best, minlength=len(self._strategies)) / len(self._best)
        return pd.DataFrame({"strategy": self._strategies, "share of the grid": shares})

    def plot(self, *, ax: "Axes | None" = None) -> Any:
        """Shade the region in which each strategy is best, and mark the base case.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.regions import plot_regions

        scores = dict(zip(self._strategies, self._nmb, strict=True))
        return plot_regions(self._axes, scores, self._base, self._title, ax)


@keeps_confidence
def two_way(
    model: Any,
    x: Any,
    y: Any,
    wtp: float,
    *,
    points: int = 21,
    effect: str = "qalys",
    weight: Any = 1,
    **options: Any,
) -> TwoWay:
    """Find the best strategy at each pair of values of two parameters.

    Parameters
    ----------
    model : Model
        Any model. Each point is what ``model.set`` with the two values would give.
    x, y : str or dict
        A parameter, varied between its tornado ends; or ``{name: (low, high)}``; or
        ``{name: values}`` with three or more values.
    wtp : float
        Willingness to pay for a unit of effect, such as 30,000 for a QALY.
    points : int
        The number of values between a pair of ends.
    effect, weight, **options
        As in `one_way`.

    Returns
    -------
    TwoWay

    Examples
    --------
    >>> new = hs.column("strategy") == "New"
    >>> gain, price = hs.Normal(0.2, 0.05, name="gain"), hs.Fixed(3000, name="price")
    >>> model = hs.DecisionModel(["Old", "New"], qalys=gain * new, costs=price * new)
    >>> grid = hs.two_way(model, "gain", {"price": (1000, 5000)}, wtp=20_000, points=2)
    >>> grid.frame["strategy"].tolist()
    ['New', 'Old', 'New', 'New']
    """
    batches, wtp = Batches(model, effect, weight, options), amount(wtp, "wtp")
    batches.rivals(None, None)
    size = count(points, "points", least=2)
    batches.require_room(size)
    (first, across), (second, up) = _axis(batches, x, "x", size), _axis(batches, y, "y", size)
    if first == second:
        raise InputError(f"x and y are both {quoted(first)}; give two different parameters.")
    batches.require_room(len(across) * len(up))
    draws = batches.run([batches.as_set({first: a, second: b}) for a in across for b in up])
    return TwoWay(batches, {first: across, second: up}, draws.nmb(wtp), wtp)


def _axis(batches: Batches, given: Any, what: str, points: int) -> tuple[str, np.ndarray]:
    if isinstance(given, Mapping):
        if len(given) != 1:
            raise InputError(
                f"{what} names {len(given)} parameters; give one, as {{name: values}}."
            )
        given = next(iter(given.items()))
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    parameter, values = given if is_pair else (given, None)
    name = batches.name_of(parameter)
    if values is not None and len(grid := np.unique(amounts(values, what, least=-np.inf))) > 2:
        return name, grid
    return name, np.linspace(*batches.limits(name, values, what), points)
