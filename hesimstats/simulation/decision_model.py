"""A model with no states and no time."""

from typing import Any

import numpy as np
import pandas as pd

from hesimstats.errors import InputError
from hesimstats.quantities.algebra import ONE, is_zero
from hesimstats.quantities.node import altered
from hesimstats.quantities.quantity import Sum, as_quantity
from hesimstats.simulation.model import Model
from hesimstats.simulation.results.arrays import Job, ResultArrays, tally_in_blocks
from hesimstats.simulation.results.layout import Layout
from hesimstats.simulation.spec.discount import as_discount
from hesimstats.simulation.spec.measures import list_measures
from hesimstats.simulation.spec.rewards import Term
from hesimstats.simulation.spec.specification import Specification
from hesimstats.simulation.spec.states import States
from hesimstats.simulation.spec.values import During, Once, plain_parts
from hesimstats.simulation.trees.branches import Branch, TooManyBranches, as_table, grow, headline
from hesimstats.simulation.trees.expectation import expectation
from hesimstats.simulation.trees.forks import check_forks, luck_in, refuse_sampling

_BLOCK_CELLS = 2**18
# The most paths that are listed, and drawn.
_MOST_LISTED, _MOST_DRAWN = 10_000, 64


class DecisionModel(Model):
    """A decision tree written as expressions: each strategy's expected QALYs and costs.

    Each `chance` is a chance node, and the model takes the exact expectation over them all. One
    object is one number wherever it is used. Nothing is discounted, and the life-years are 0, as
    no time passes.

    Parameters
    ----------
    strategies : list, dict or DataFrame
        The names; or a table whose first column holds them, with covariates beside it.
    qalys, costs : Quantity, float, list or dict
        The amount; a list is summed, and ``{category: amount}`` gives each a column.
    outcomes : dict, optional
        Further columns, as ``{name: amount}``.
    patients : DataFrame, optional
        Covariates; by default, one patient.
    weights, groups, age : str, optional
        The names of the patients' special columns.
    discount : float or Discount, optional
        It has no effect, so any rate but 0 gives a warning.

    Examples
    --------
    >>> cured = hs.chance(hs.by("strategy", {"Wait": 0.3, "Treat": hs.Beta(a=60, b=40)}))
    >>> model = hs.DecisionModel(
    ...     ["Wait", "Treat"],
    ...     qalys=hs.where(cured, 10, 4),
    ...     costs={"Drug": hs.by("strategy", {"Wait": 0, "Treat": 9000})},
    ... )
    >>> model.simulate().totals()["qalys"].round(2).tolist()
    [5.8, 7.6]
    """

    _variables = frozenset({"random"})

    def __init__(
        self,
        strategies: Any,
        qalys: Any = None,
        costs: Any = None,
        *,
        outcomes: Any = None,
        patients: Any = None,
        weights: str | None = None,
        groups: str | None = None,
        age: str = "age",
        discount: Any = None,
    ) -> None:
        super().__init__(
            strategies=strategies,
            qalys=qalys,
            costs=costs,
            outcomes=outcomes,
            patients=patients,
            weights=weights,
            groups=groups,
            age=age,
            discount=discount,
        )
        discount = self._arguments["discount"]
        rates = as_discount(0 if discount is None else discount)
        if not (is_zero(rates.rate) and is_zero(rates.effects)):
            self._note(
                "discount has no effect in a DecisionModel, where no time passes. Leave it out, "
                "and give pay-offs that are already discounted.",
                "no_effect",
            )
        listed = list_measures(self._arguments)
        if not listed:
            raise InputError("A DecisionModel needs qalys=, costs= or outcomes=.")
        self._measures = [measure for measure, _, _ in listed]
        check_forks(self._arguments)
        self._payoffs = []  # With their chances.
        for k, (measure, place, value) in enumerate(listed):
            if measure.column in self.strategies:
                raise InputError(
                    f"{place} would apply to every strategy, because those keys are categories. "
                    "To vary by strategy, write hs.by('strategy', {...})."
                )
            parts = list(plain_parts(value))
            if any(isinstance(part, dict | Once | During) for part in parts):
                raise InputError(
                    f"{place} is by state or over time, and a DecisionModel has neither. Give the "
                    "expected amount itself, with hs.by('strategy', {...}) where it differs."
                )
            amount = Sum(tuple(as_quantity(part, place) for part in parts))
            self._payoffs.append(Term(measure=k, amount=amount, place=place))
        self._terms = [
            altered(term, amount=expectation(term.amount, term.place)) for term in self._payoffs
        ]
        self._review()

    def _refuse_variables(self, argument: str, tree: Any) -> None:
        refuse_sampling(argument, tree, type(self).__name__)
        super()._refuse_variables(argument, tree)

    def _specification(self) -> Specification:
        """Return the model with one state, in which no time passes."""
        return Specification(
            population=self._population,
            parameters=self._parameter_table,
            columns=self._columns,
            states=States(["Alive"], [], "Alive"),
            start=[ONE],
            discount=as_discount(0),
            horizon=0.0,
            measures=self._measures,
            rewards=self._terms,
        )

    def branches(self) -> pd.DataFrame:
        """Return each path through each strategy's chances, in the base case.

        A path has only the chances that its amounts read, and one that cannot happen is left out.
        A chance of 1 or 0 is called after its probability, if that is a named parameter.

        Returns
        -------
        DataFrame
            ``strategy``, ``path``, ``probability``, and the path's ``qalys``, ``cost`` and
            categories. With several patients, these are the means among those who take it.

        Examples
        --------
        >>> result = hs.chance({"Cured": 0.6, "Ill": hs.REST})
        >>> gain = hs.by(result, {"Cured": 10, "Ill": 4})
        >>> hs.DecisionModel(["Treat"], qalys=gain, costs=900).branches()
          strategy   path  probability  qalys   cost
        0    Treat  Cured          0.6   10.0  900.0
        1    Treat    Ill          0.4    4.0  900.0
        """
        return as_table(self._spec, grow(self._spec, self._payoffs, _MOST_LISTED))

    def plot(self, ax: Any = None) -> Any:
        """Draw the tree, with its probabilities, costs and QALYs in the base case.

        With no chances, or more than 64 paths, it shows each strategy's expected amounts alone.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw it.

        Examples
        --------
        >>> ax = hs.DecisionModel(["Screen"], qalys=0.9, costs=100).plot()
        """
        from hesimstats.plotting.diagram import plot_branches
        from hesimstats.plotting.tree import Twig, plot_tree

        if not luck_in(self._payoffs):
            return plot_branches(self.simulate().totals(), ax=ax)
        try:
            trees = grow(self._spec, self._payoffs, _MOST_DRAWN)
        except TooManyBranches:
            ax = plot_branches(self.simulate().totals(), ax=ax)
            ax.set_title(f"Over {_MOST_DRAWN} paths, so only the means are drawn", size="small")
            return ax

        def twig(branch: Branch, probability: float | None) -> Twig:
            amounts = headline(self._spec, branch)
            twigs = [twig(each, each.probability / branch.probability) for each in branch.branches]
            return Twig(branch.label, probability, amounts["cost"], amounts["qalys"], twigs)

        return plot_tree([twig(tree, None) for tree in trees], ax=ax)

    def _layout(self) -> Layout:
        return Layout.of(
            self._population, self._measures, ["A decision model: nothing is discounted."]
        )

    def _tally(self, job: Job) -> ResultArrays:
        return tally_in_blocks(DecisionEngine(self._spec), job)


class DecisionEngine:
    """A `BlockEngine` with one part."""

    parts = 1

    def __init__(self, spec: Specification) -> None:
        self.spec, self.root = spec, spec.root()
        self.shape = (len(spec.population.names), len(spec.population.patients))
        self.rows_per_block = max(1, _BLOCK_CELLS // (self.shape[0] * self.shape[1]))

    def tally(self, values: np.ndarray, draws: np.ndarray, part: int) -> ResultArrays:
        """Return the tallies for parameter values shaped (draw, parameter)."""
        spec, population = self.spec, self.spec.population
        scope = self.root.for_draws(spec.parameters.leaves(values, draws))
        amounts = np.empty(
            (len(draws), self.shape[0], len(population.groups), 1, len(spec.rewards), 2)
        )
        for term in spec.rewards:
            each = np.broadcast_to(
                term.checked(scope, scope(term.amount)), (len(draws), *self.shape, 1)
            )
            weighted = each[..., 0] * population.weights
            for group in range(len(population.groups)):
                members = np.ascontiguousarray(weighted[..., population.group_of == group])
                amounts[:, :, group, 0, term.measure] = members.sum(axis=-1, keepdims=True)
        return ResultArrays(amounts, flags=scope.findings())
