"""The plots of a cost-effectiveness analysis."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from hesimstats.decision.cea.tables import CEATables
from hesimstats.decision.draws import effect_name
from hesimstats.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PROBABILITY = (-0.02, 1.02)


class CEAPlots(CEATables):
    """The plots of `CEA`. Each returns its axes, or with several groups, a figure of panels."""

    def plot_plane(self, wtp: float | None = None, *, ax: "Axes | None" = None) -> Any:
        """Plot each draw's increments, and their means, on the cost-effectiveness plane.

        Parameters
        ----------
        wtp : float, optional
            The willingness to pay that is drawn as a line. By default the analysis's own, if it has
            only one.
        ax : Axes, optional
            Where to draw, if there is one panel.
        """
        from hesimstats.plotting.planes import plot_cloud

        self._need_rival()
        return plot_cloud(self.increments(), self._gain, "incremental_cost", **self._plane(wtp, ax))

    def plot_increments(self, wtp: float | None = None, *, ax: "Axes | None" = None) -> Any:
        """Plot each draw's increments: another name for `plot_plane`.

        Parameters
        ----------
        wtp : float, optional
            The willingness to pay that is drawn as a line. By default the analysis's own, if it has
            only one.
        ax : Axes, optional
            Where to draw, if there is one panel.
        """
        return self.plot_plane(wtp, ax=ax)

    def plot_icer(
        self, wtp: float | None = None, level: float | None = None, *, ax: "Axes | None" = None
    ) -> Any:
        """Plot the mean increments with their intervals; the slope to each is its ratio.

        Parameters
        ----------
        wtp : float, optional
            The willingness to pay that is drawn as a line. By default the analysis's own, if it has
            only one.
        level : float, optional
            The share of the draws inside each interval. By default the analysis's own.
        ax : Axes, optional
            Where to draw, if there is one panel.
        """
        from hesimstats.plotting.planes import plot_crosses

        self._need_rival()
        table = self.icer(wtp, level)
        return plot_crosses(table, self._gain, "incremental_cost", **self._plane(wtp, ax))

    def plot_frontier(self, *, ax: "Axes | None" = None) -> Any:
        """Plot mean cost against mean effect, joining the strategies on the frontier.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw, if there is one panel.
        """
        from hesimstats.plotting.planes import plot_frontier

        labels = (f"Mean {effect_name(self._effect)}", self._money("Mean cost"))
        return plot_frontier(self.frontier(), self._effect, list(self._strategies), labels, ax)

    def plot_ceac(self, pairwise: bool = False, *, ax: "Axes | None" = None) -> Any:
        """Plot the probability that each strategy is best, or that it beats the comparator.

        Parameters
        ----------
        pairwise : bool
            Set each strategy against the comparator alone, and not against all the others.
        ax : Axes, optional
            Where to draw, if there is one panel.
        """
        label = "Probability most cost-effective"
        if pairwise:
            self._need_rival()
            label = f"Probability cost-effective against {self.comparator}"
        return self._lines(self.ceac(pairwise), "prob", label, ax, ylim=_PROBABILITY)

    def plot_ceaf(self, *, ax: "Axes | None" = None) -> Any:
        """Plot the probability that the strategy with the highest mean net benefit is best.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw, if there is one panel.
        """
        # The gaps end each line where its strategy stops being the choice.
        table = self.ceac().drop(columns="prob").merge(self.ceaf(), how="left")
        table = table[table["strategy"].isin(table.dropna()["strategy"])]
        return self._lines(table, "prob", "Probability most cost-effective", ax, ylim=_PROBABILITY)

    def plot_nmb(
        self, incremental: bool = False, level: float | None = None, *, ax: "Axes | None" = None
    ) -> Any:
        """Plot mean net monetary benefit, with a band, against willingness to pay.

        Parameters
        ----------
        incremental : bool
            Subtract the comparator's.
        level : float, optional
            The share of the draws inside the band. By default the analysis's own.
        ax : Axes, optional
            Where to draw, if there is one panel.
        """
        label = "Incremental net monetary benefit" if incremental else "Net monetary benefit"
        table = self.nmb(incremental, self._level_or(level))
        return self._lines(table, "nmb", self._money(label), ax, band=("nmb_lower", "nmb_upper"))

    def plot_expected_loss(self, *, ax: "Axes | None" = None) -> Any:
        """Plot each strategy's expected loss. The lowest line is the value of information.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw, if there is one panel.
        """
        return self._lines(
            self.expected_loss(), "loss", self._money("Expected loss per person"), ax
        )

    def plot_evpi(self, *, population: float | None = None, ax: "Axes | None" = None) -> Any:
        """Plot the expected value of perfect information against willingness to pay.

        Parameters
        ----------
        population : float, optional
            The discounted number of people affected (see `beneficiaries`). By default, the value is
            for one person.
        ax : Axes, optional
            Where to draw, if there is one panel.
        """
        from hesimstats.plotting.lines import plot_lines

        alone = population is None
        return plot_lines(
            self.evpi(population=population),
            "wtp",
            "evpi" if alone else "population_evpi",
            hue=self._panel,
            xlabel=self._wtp_label,
            ylabel=self._money("EVPI per person" if alone else "Population EVPI"),
            ylim=(0, None),
            ax=ax,
        )

    def _lines(
        self, table: pd.DataFrame, y: str, label: str, ax: "Axes | None", **look: Any
    ) -> Any:
        from hesimstats.plotting.lines import plot_lines

        return plot_lines(
            table,
            "wtp",
            y,
            hue="strategy",
            styled_as=self._strategies,
            panel=self._panel,
            xlabel=self._wtp_label,
            ylabel=label,
            ax=ax,
            **look,
        )

    def _plane(self, wtp: float | None, ax: "Axes | None") -> dict[str, Any]:
        at = self._threshold(wtp)
        unit = effect_name(self._effect, plural=False)
        return {
            "strategies": list(self._strategies),
            "labels": (
                f"Incremental {effect_name(self._effect)} against {self.comparator}",
                self._money("Incremental cost"),
            ),
            "slopes": {} if at is None else {f"{self._currency}{at:,.10g} per {unit}": at},
            "ax": ax,
        }

    def _need_rival(self) -> None:
        if not self._others:
            raise InputError(
                f"{self.comparator!r} is the only strategy, so there are no increments to plot."
            )

    def _money(self, label: str) -> str:
        return f"{label} ({self._currency})" if self._currency else label

    @property
    def _wtp_label(self) -> str:
        return self._money(f"Willingness to pay per {effect_name(self._effect, plural=False)}")

    @property
    def _panel(self) -> str | None:
        return None if None in self._groups else "group"
