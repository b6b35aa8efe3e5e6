"""What every model type shares: its inputs, its parameters, and how it is run or varied."""

import copy
import dataclasses
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from hesimstats._memory import require_memory
from hesimstats.data.summary import Summary
from hesimstats.errors import InputError, check_choice, listing, quoted, suggest
from hesimstats.quantities.findings import Finding
from hesimstats.quantities.lookups import entries, frozen, named_levels
from hesimstats.quantities.node import Node, columns_in, needs
from hesimstats.quantities.parameters.streams import resolve_seed
from hesimstats.quantities.parameters.table import count_of
from hesimstats.quantities.scope import Scope, flagged
from hesimstats.quantities.switch import Positions
from hesimstats.simulation.confidential import confidential_in
from hesimstats.simulation.results.arrays import Job, ResultArrays
from hesimstats.simulation.results.layout import Confidential, Layout
from hesimstats.simulation.results.outcomes import Outcomes
from hesimstats.simulation.results.precision import run_to_precision
from hesimstats.simulation.review.record import Record
from hesimstats.simulation.review.rules import review
from hesimstats.simulation.review.subject import Subject, placed
from hesimstats.simulation.spec.inputs import TABLES, Inputs, without_tables
from hesimstats.simulation.spec.measures import Measure
from hesimstats.simulation.spec.population import Population
from hesimstats.simulation.spec.specification import Specification
from hesimstats.simulation.verification import Check, price_checks, verify

_LIMITS = {"horizon", "cycles", "max_age"}


class Model:
    """An immutable model: the same one gives the base case, the PSA and the scenarios.

    A subclass passes all its arguments here by name, reads them back from ``_arguments`` (where
    fits have become curves and quantities, and switches their chosen options), sets ``_measures``,
    ends by calling `_review`, and supplies `_tally`.
    """

    # The variables that have a meaning in this type of model.
    _variables: ClassVar[frozenset[str]] = frozenset()
    # What a model made by `replace` or `set` takes over from its source.
    _inherited_names: dict[str, str] = {}
    _inherited_positions: Positions = {}
    _former_strategies: tuple[Any, ...] = ()
    _measures: list[Measure]
    _record: Record

    def __init__(self, **arguments: Any) -> None:
        if not hasattr(self, "_record"):
            self._record = Record()
        written = {key: x if key in TABLES else frozen(x) for key, x in arguments.items()}
        self._inputs = Inputs(written, self._inherited_names, self._inherited_positions)
        arguments = self._inputs.chosen
        self._population = Population(
            arguments["strategies"],
            arguments["patients"],
            arguments["weights"],
            arguments["groups"],
        )
        if not isinstance(arguments["age"], str | None) or arguments["age"] not in ("age", None):
            self._population.column(arguments["age"], "age")
        inputs = without_tables(arguments)
        patients = None if arguments["patients"] is None else self._population.patients
        self._arguments = inputs | {"strategies": self._population.strategies, "patients": patients}
        # Nothing of the caller's is kept, since the caller may go on to change it.
        for key in TABLES:
            arguments[key] = self._arguments[key]
            if not isinstance(written[key], Node):
                written[key] = self._arguments[key]
        self._parameter_table = self._inputs.parameters
        self._columns = columns_in(inputs)
        self._population.require(self._columns)
        for argument, tree in inputs.items():
            self._refuse_variables(argument, tree)
        self._check_levels("column:strategy", [*self._population.names, *self._former_strategies])

    @cached_property
    def _spec(self) -> Specification:
        """The model as its engines and exports see it."""
        return self._specification()

    def _specification(self) -> Specification:
        raise NotImplementedError

    @cached_property
    def _confidential(self) -> Confidential:
        """The confidential inputs, and the results that depend on any."""
        return confidential_in(self._inputs, self._population)

    def _note(self, message: str, topic: str) -> None:
        """Keep a finding that is met while the arguments are read, for `_review` to tell."""
        self._record.findings.append(Finding(message, topic))

    def _review(self) -> None:
        """Look for slips in the finished model, and warn of those that are new."""
        if self._record.is_variation:
            return
        self._record.findings += review(Subject(self._arguments, self._spec))
        # A warning would distract from a refusal that every run is going to meet.
        if self._record.findings and not self._will_be_refused():
            self._record.tell_of_inputs()

    def _will_be_refused(self) -> bool:
        return False

    def _silenced(self) -> Self:
        """Return a copy that keeps its findings to itself."""
        quiet = copy.copy(self)
        quiet._record = self._record.silenced()
        return quiet

    def _refuse_variables(self, argument: str, tree: Any) -> None:
        for key in sorted(needs(tree)):
            kind = key.partition(":")[0]
            if kind not in self._variables | {"draw", "column"}:
                has = listing(sorted(self._variables - {"random"})) or "none"
                remedy = {
                    "cycle_length": "Probabilities per cycle, as from hs.mlogit, need a "
                    "CohortModel.",
                    "time_to_death": "Use a CohortModel or a PartitionedSurvivalModel, or give "
                    "what the end of life adds as hs.once(amount, entering=...).",
                    "share": "Patients can affect one another only in a CohortModel.",
                }.get(kind, "Remove it, or use a type of model that has it.")
                raise InputError(
                    f"{argument} uses hs.{kind}, which has no meaning in this "
                    f"{type(self).__name__}. Its variables are: {has}. {remedy}"
                )

    def _check_levels(self, key: str, known: list[Any]) -> None:
        """Refuse a misspelt strategy or state, which a default or an ``==`` would let through."""
        keys = {key}
        if key == "column:strategy":
            keys.add(f"column:{self._population.strategies.columns[0]}")
        for place, tree in (pair for item in self._arguments.items() for pair in placed(*item)):
            for levels, complete in named_levels(tree, keys):
                strangers = [level for level in levels if level not in known]
                # A look-up that covers everyone may also list names that this model leaves out.
                if strangers and not (complete or set(self._present(key)) <= set(levels)):
                    kind, name = key.removeprefix("column:"), strangers[0]
                    raise InputError(
                        f"{place} names {quoted(name)}, which is not a {kind} of this model. "
                        f"{suggest(name, known)}"
                    )

    def _present(self, key: str) -> list[Any]:
        return self._population.names

    @property
    def strategies(self) -> list[Any]:
        """The names of the strategies."""
        return list(self._population.names)

    def _root(self, rows: Any = slice(None), **variables: Any) -> Scope:
        """Return the scope of the strategies and some patients, which all blocks of draws share."""
        return self._population.scope(self._columns, rows, **variables)

    def _tally(self, job: Job) -> ResultArrays:
        raise NotImplementedError

    def _layout(self) -> Layout:
        raise NotImplementedError

    def _run(
        self,
        values: pd.DataFrame,
        *,
        seed: int | None = None,
        common: bool = True,
        threads: int | None = None,
        executor: Any = None,
        precision: float | None = None,
        **options: Any,
    ) -> Outcomes:
        """Run a frame with a column for each parameter, and a unique index.

        By default every row has the patient random numbers of the base case.
        """
        seed = 0 if seed is None else resolve_seed(seed)
        job = Job(values, seed, common, options=options, threads=threads, executor=executor)
        if precision is None:
            outcomes = self._outcomes(job)
        else:
            outcomes = run_to_precision(self._outcomes, job, precision)
        self._record.tell_of_run(flagged([outcomes._tallies.flags], len(values)))
        return outcomes

    def _outcomes(self, job: Job) -> Outcomes:
        tallies = self._tally(job)
        if not np.isfinite(tallies.amounts).all():
            # The findings may hold the cause.
            self._record.tell_of_run(flagged([tallies.flags], len(job.values)))
            raise InputError(
                "The totals are not finite numbers. Check the values for overflow, and give a "
                "horizon if some patients never die."
            )
        layout = self._layout()
        conventions = [*layout.conventions, *self._inputs.conventions()]
        layout = dataclasses.replace(
            layout, conventions=conventions, confidential=self._confidential
        )
        return Outcomes(layout, tallies, job, self)

    def _require_room(self, rows: int, unit: str, overhead: int = 0) -> None:
        """Refuse to run more rows of parameter values than there is memory for."""
        layout = self._layout()
        cells = len(layout.strategies) * len(layout.group_shares)
        # Each state's results, then their sums and the columns of a table of them.
        results = cells * 2 * len(self._measures) * (len(layout.states or [None]) + 2)
        each = 8 * (3 * len(self._parameter_table.entries) + results) + overhead
        remedy = f"Use fewer {unit}{' or groups' * bool(layout.groups)}."
        require_memory(rows * each, f"The results of {rows:,} {unit}", remedy)

    def _simulate(self, draws: Any, seed: int | None, **settings: Any) -> Outcomes:
        # A base case is one fixed answer, so that it can be compared with a scenario's.
        seed = resolve_seed(0 if draws is None and seed is None else seed)
        self._require_room(count_of(draws), "draws")
        with self._record.as_meant():
            values = self._parameter_table.values(draws, seed, settings.get("threads"))
        return self._run(values, seed=seed, common=draws is None, **settings)

    def simulate(
        self,
        draws: Any = None,
        seed: int | None = None,
        threads: int | None = None,
        executor: Any = None,
    ) -> Outcomes:
        """Run the base case, or a probabilistic analysis.

        Parameters
        ----------
        draws : int or DataFrame, optional
            The number of draws, or a frame shaped like ``outcomes.parameters`` whose absent
            columns stay at base. By default, the base case.
        seed : int, optional
            By default a fresh one, kept as ``outcomes.seed``.
        threads : int, optional
            The size of the thread pool; by default, the cores available.
        executor : concurrent.futures.Executor or Dask client, optional
            Runs the work in place of the thread pool. The results do not depend on either.

        Examples
        --------
        >>> model = hs.DecisionModel(["Screen"], qalys=0.9, costs=hs.Gamma(mean=100, se=10))
        >>> len(model.simulate(draws=50, seed=1).totals())
        50
        """
        return self._simulate(draws, seed, threads=threads, executor=executor)

    def _rebuilt(
        self,
        arguments: dict[str, Any],
        names: dict[str, str],
        positions: Positions | None = None,
        changed: Iterable[str] = (),
    ) -> Self:
        twin = object.__new__(type(self))
        twin._inherited_names = names
        twin._inherited_positions = self._inputs.positions if positions is None else positions
        twin._former_strategies = (*self._former_strategies, *self._population.names)
        twin._record = Record(self._record)
        twin._record.is_cut_short = bool(changed) and set(changed) <= _LIMITS
        self._pass_on(twin, changed)
        with twin._record.as_meant():
            type(self).__init__(twin, **arguments)
        return twin

    def _pass_on(self, twin: Self, changed: Iterable[str]) -> None:
        """Give a model that is about to be made from this one whatever else it must know."""

    def replace(self, **arguments: Any) -> Self:
        """Return a model with some arguments changed. Its parameters keep their names and draws.

        Parameters
        ----------
        **arguments
            New values for any arguments of the model's class, by name, such as ``horizon=20``. Each
            takes the place of the whole of the old one.

        Examples
        --------
        >>> model = hs.DecisionModel(["Screen"], qalys=0.9, costs=100)
        >>> model.replace(costs=80).simulate().totals()["cost"].tolist()
        [80.0]
        """
        for name in arguments:
            check_choice(f"argument of {type(self).__name__}", name, self._arguments)
        merged = self._inputs.written | dict.fromkeys(self._displaced(arguments)) | arguments
        return self._rebuilt(merged, self._inputs.every_parameter.names, changed=arguments)

    def _displaced(self, arguments: Iterable[str]) -> list[str]:
        """Return the arguments that are alternatives to the given ones, and so are dropped."""
        return []

    def set(self, values: Any) -> Self:
        """Return a model with some parameters replaced or switches turned, wherever they are used.

        Setting a share of a `Dirichlet` scales the others to keep their sum at 1. Setting a member
        of any other block leaves the rest as they are.

        Parameters
        ----------
        values : dict
            ``{parameter: number or quantity}`` or ``{switch: label}``, with names as in
            `parameters`. A parameter of another option may be set along with its switch.

        Examples
        --------
        >>> model = hs.DecisionModel(["Screen"], qalys=0.9, costs=2 * hs.Fixed(50, name="price"))
        >>> model.set({"price": 40}).simulate().totals()["cost"].tolist()
        [80.0]
        """
        changed = self._rebuilt(*self._inputs.set(values))
        if idle := [name for name in dict(values) if changed._inputs.is_idle(name)]:
            changed._note(
                f"Setting {listing(idle)} has no effect, as it is only in an option that is not "
                "chosen. Turn its switch in the same call.",
                "no_effect",
            )
            changed._record.tell_of_inputs()
        return changed

    def _varied(self, changes: Any) -> Self:
        """Return the model of a scenario: ``{switch, parameter or argument: value}``."""
        values = entries(changes, "A scenario")
        names = [key for key in values if key in self._arguments and not self._inputs.has(key)]
        arguments = {name: values.pop(name) for name in names}
        model = self.replace(**arguments) if arguments else self
        return model.set(values) if values else model

    def _with_every_option(self, settled: tuple[str, ...] = ()) -> Self:
        """Return the model with each switch as a parameter, the number of its option.

        It has the same results, names and draws, and is not reviewed. It is refused if the options
        differ in what no parameter can change, such as the horizon; such switches can be named in
        `settled`, to stay as they stand.
        """
        if not self._inputs.switches:
            return self
        arguments = self._inputs.with_every_option(settled)
        return self._silenced()._rebuilt(arguments, self._inputs.every_parameter.names)

    def parameters(self) -> pd.DataFrame:
        """Return the input table.

        Returns
        -------
        DataFrame
            ``name``, ``distribution``, ``base``, and ``lower`` and ``upper``: the parameter's
            ``range``, or its 2.5th and 97.5th percentiles. Switches come first, with their chosen
            ``option``. ``description``, ``unit``, ``source`` and ``confidential`` follow, if any
            input has them.

        Examples
        --------
        >>> model = hs.DecisionModel(["Screen"], qalys=hs.Uniform(0, 1), costs=100)
        >>> model.parameters()
            name            distribution  base  lower  upper
        0  qalys  Uniform(low=0, high=1)   0.5  0.025  0.975
        """
        return self._inputs.table()

    def check(self) -> Summary:
        """Run the verification tests on the base case, and return their table.

        Under it stands all that the model warns of, even if it was told before or is meant.

        Examples
        --------
        >>> model = hs.DecisionModel(["Screen"], qalys=0.9, costs=100)
        >>> bool(model.check().frame["passed"].all())
        True
        """
        quiet = self._silenced()
        with quiet._record.as_meant():
            return verify(quiet._checks(), quiet._record)

    def _checks(self) -> Iterator[Check]:
        yield from price_checks(self, self.simulate().totals())

    def __repr__(self) -> str:
        switches = f"; switches: {listing(self._inputs.switches)}" * bool(self._inputs.switches)
        return (
            f"<{type(self).__name__}: strategies {listing(self.strategies)}; patients: "
            f"{len(self._population.patients):,}; "
            f"parameters: {len(self._parameter_table.entries):,}{switches}>"
        )
