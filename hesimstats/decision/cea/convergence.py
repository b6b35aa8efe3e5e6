"""Whether a probabilistic analysis has enough draws, and enough patients in each."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hesimstats.decision.cea.envelope import envelope
from hesimstats.decision.cea.noise import gain_from_choosing, without_noise
from hesimstats.decision.checks import amount, position_of
from hesimstats.decision.draws import Draws, conventions_of, effect_name, is_outcomes, read_draws
from hesimstats.decision.result import Result, keeps_confidence
from hesimstats.errors import InputError, ModelWarning, check_choice, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHECKPOINTS = 200
_TOLERATED_INFLATION = 0.05  # Of the EVPI.


class Convergence(Result):
    """Running means with their Monte Carlo errors, as `convergence` returns them.

    Attributes
    ----------
    frame : DataFrame
        By `strategy` and `outcome`, the `mean` and its standard error `se` after a number of
        `draws`.
    final : DataFrame
        The rows for all the draws, with `noise_share`: the share of the variance between draws
        that is patient noise. It is NaN for a table, or a file that does not hold the noise.
    evpi : Series
        The `evpi`, its `se`, and an estimate `without_noise`.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        final: pd.DataFrame,
        evpi: pd.Series,
        title: str,
        notes: list[str],
        strategies: pd.Index,
    ) -> None:
        super().__init__(frame, title, notes)
        self.final, self.evpi, self._strategies = final, evpi, strategies

    def _shown(self) -> pd.DataFrame:
        return self.final

    def plot(self, outcome: str | None = None, *, ax: "Axes | None" = None) -> Any:
        """Plot the running mean of an outcome, within 1.96 standard errors.

        Parameters
        ----------
        outcome : str, optional
            One of those in the table's column ``outcome``. By default the last, which is net
            benefit.
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.lines import plot_lines

        outcome = outcome or self.frame["outcome"].iloc[-1]
        check_choice("outcome", outcome, self.frame["outcome"].unique())
        rows = self.frame[self.frame["outcome"] == outcome]
        rows = rows[rows["draws"] >= rows["draws"].max() / 50]  # The first would set the scale.
        margin = 1.96 * rows["se"]
        label = outcome.replace("nmb", "net benefit").replace("qalys", "QALYs").replace("_", " ")
        return plot_lines(
            rows.assign(lower=rows["mean"] - margin, upper=rows["mean"] + margin),
            "draws",
            "mean",
            hue="strategy",
            styled_as=self._strategies,
            band=("lower", "upper"),
            xlabel="Draws",
            ylabel=f"Mean {label}",
            ax=ax,
        )


@keeps_confidence
def convergence(
    outcomes: Any, wtp: float, comparator: Any = None, *, effect: str = "qalys", weight: Any = 1
) -> Convergence:
    """Show how the mean increments settle as draws are added.

    For an individual model it repeats up to 500 draws with other patients' random numbers, to
    measure their noise, and warns if that makes up more than 5% of the EVPI.

    Parameters
    ----------
    outcomes : Outcomes or DataFrame
        A probabilistic analysis, or its totals.
    wtp : float
        Willingness to pay for a unit of effect, such as 30,000 for a QALY.
    comparator, effect, weight
        As in `cea`. With one strategy, its totals take the place of increments.

    Returns
    -------
    Convergence

    Examples
    --------
    >>> new = hs.column("strategy") == "New"
    >>> model = hs.DecisionModel(["Old", "New"], qalys=hs.Normal(0.2, 0.1) * new, costs=3000 * new)
    >>> result = hs.convergence(model.simulate(draws=10_000, seed=1), wtp=20_000)
    >>> round(result.final.set_index("outcome").loc["incremental_nmb", "se"])
    20
    """
    draws, wtp = read_draws(outcomes, effect, weight, noise=True), amount(wtp, "wtp")
    if len(draws) < 2:
        raise InputError("These outcomes have one draw; use model.simulate(draws=1000).")
    reference = position_of(comparator, draws.strategies)
    series = _series(draws, reference, wtp, effect)
    if draws.noise is not None:
        noise = _series(draws.noise, reference, wtp, effect)
    else:
        noise = series * (0.0 if is_outcomes(outcomes) and outcomes._knows_noise else np.nan)
    frame = pd.concat(
        [_running(name, outcome, series[name, outcome]) for name, outcome in series],
        ignore_index=True,
    )
    spread = series.var().to_numpy()
    share = np.divide((noise**2).mean().to_numpy(), spread, out=0 * spread, where=spread > 0)
    final = frame[frame["draws"] == len(draws)].reset_index(drop=True)
    final["noise_share"] = share.clip(max=1)

    evpi = _evpi(draws, wtp, series.iloc[:, 2::3], noise.iloc[:, 2::3])
    notes = [f"EVPI is {evpi['evpi']:,.5g}, with a standard error of {evpi['se']:,.3g}."]
    if evpi["without_noise"] < (1 - _TOLERATED_INFLATION) * evpi["evpi"]:
        notes.append(
            f"Patient noise inflates the EVPI from about {evpi['without_noise']:,.5g} to "
            f"{evpi['evpi']:,.5g}: it is up to {min(share[2::3].max(), 1):.0%} of the variance of "
            "incremental net benefit. Raise replicates=, or use model.solve()."
        )
        warn(notes[-1], ModelWarning, "patient_noise")
    title = f"Monte Carlo error at {wtp:,.10g} per {effect_name(effect, plural=False)}"
    if len(draws.strategies) > 1:
        title += f", against {draws.strategies[reference]}"
    notes += conventions_of(outcomes, effect, weight)
    return Convergence(frame, final, evpi, title, notes, draws.strategies)


def _series(draws: Draws, reference: int, wtp: float, effect: str) -> pd.DataFrame:
    """Return a row for each draw, and for each strategy three columns: cost, effect, benefit."""
    prefix = ""
    if len(draws.strategies) > 1:
        others = [row for row in range(len(draws.strategies)) if row != reference]
        draws, prefix = draws.against(reference).only(others), "incremental_"
    parts = {"cost": draws.cost, effect: draws.effect, "nmb": draws.nmb(wtp)}
    return pd.DataFrame(
        {
            (name, prefix + outcome): values[row]
            for row, name in enumerate(draws.strategies)
            for outcome, values in parts.items()
        }
    )


def _running(strategy: Any, outcome: str, values: pd.Series) -> pd.DataFrame:
    sizes = np.unique(np.linspace(0, len(values), _CHECKPOINTS + 1).round().astype(int).clip(min=2))
    so_far = values.expanding()
    mean, sd = so_far.mean().to_numpy()[sizes - 1], so_far.std().to_numpy()[sizes - 1]
    return pd.DataFrame(
        {
            "strategy": strategy,
            "outcome": outcome,
            "draws": sizes,
            "mean": mean,
            "se": sd / sizes**0.5,
        }
    )


def _evpi(draws: Draws, wtp: float, benefit: pd.DataFrame, noise: pd.DataFrame) -> pd.Series:
    nmb = draws.nmb(wtp)
    regret = nmb.max(axis=0) - nmb[nmb.mean(axis=1).argmax()]
    value = envelope(draws, np.array([wtp])).loss.min()
    clean = value if noise.notna().all(axis=None) else np.nan
    if value > 0 and noise.any(axis=None):
        shrunk = without_noise(benefit.to_numpy().T, noise.to_numpy().T)
        clean = min(value, gain_from_choosing(shrunk))
    error = regret.std(ddof=1) / np.sqrt(len(draws))
    return pd.Series({"evpi": value, "se": error, "without_noise": clean})
