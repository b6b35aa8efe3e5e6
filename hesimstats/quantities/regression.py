"""A fitted formula's linear predictor as a quantity, and the substitution of its covariates."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hesimstats.errors import InputError, ModelWarning, suggest, warn
from hesimstats.quantities.findings import Finding
from hesimstats.quantities.formula_terms import column_formula
from hesimstats.quantities.lookups import ChosenQuantity
from hesimstats.quantities.node import Node, rewrite, walk
from hesimstats.quantities.quantity import Constant, Quantity, Sum, as_quantity
from hesimstats.quantities.scope import Scope
from hesimstats.quantities.usage import Usage
from hesimstats.quantities.variables import Column, Variable, covariate

T = TypeVar("T")


def shrink(values: np.ndarray) -> np.ndarray:
    """Return an array with length 1 along every axis but the draws' on which it is constant."""
    for axis in range(max(values.ndim - 3, 1), values.ndim):
        head = values[(slice(None),) * axis + (slice(0, 1),)]
        if values.shape[axis] > 1 and (values == head).all():
            values = head
    return np.ascontiguousarray(values) if values.ndim else values


class _Frame(Node):
    """Some covariates as a frame, and the shape of the grid that its rows run over."""

    def __init__(self, inputs: Mapping[str, Quantity]) -> None:
        self.inputs = dict(inputs)

    def _evaluate(self, scope: Scope) -> tuple[pd.DataFrame, tuple[int, ...]]:
        values = np.broadcast_arrays(*(scope(quantity) for quantity in self.inputs.values()))
        shape = values[0].shape if values else ()
        columns = {name: value.ravel() for name, value in zip(self.inputs, values, strict=True)}
        return pd.DataFrame(columns, index=range(int(np.prod(shape)))), shape


@lru_cache(maxsize=256)
def _frame_of(names: tuple[str, ...]) -> _Frame:
    """Return the frame of some columns as they are, which the equations of a fit mostly share."""
    return _Frame({name: covariate(name) for name in names})


class DesignMatrix(Node):
    """A formula's columns, built together and read through `Term`."""

    def __init__(self, design: Any) -> None:
        self.design, self.frame = design, _frame_of(tuple(design.columns))

    @property
    def inputs(self) -> dict[str, Quantity]:
        """The quantity that each covariate is read from."""
        return self.frame.inputs

    def _evaluate(self, scope: Scope) -> list[np.ndarray]:
        frame, shape = scope(self.frame)
        # Shrunk, so that a strategy's term is not multiplied out for every patient.
        return [shrink(column.reshape(shape)) for column in np.asarray(self.design.matrix(frame)).T]

    def far_covariates(self, at_start: Callable[[Node], Any]) -> Iterator[Finding]:
        """Yield a finding for each covariate that is far outside the data of the fit.

        `at_start` gives a quantity's values in the base case at time 0, so that growing older is
        no slip. A plain number was told of by `given`, which put it there.
        """
        for span in self.design.spans:
            quantity = self.inputs[span.name]
            try:
                values = np.ravel(at_start(quantity)).astype(float)
            except (ValueError, TypeError):  # Whatever uses the value will refuse it by name.
                continue
            far = values[span.is_far(values) & np.isfinite(values)]
            if not far.size:
                continue
            worst = far[np.abs(far - span.low).argmax()]
            count = f" ({far.size:,} of its {values.size:,} values are far out)" * (values.size > 1)
            yield Finding(
                f"The covariate {span.name!r} is {worst:,.6g}{count}, but the data of the fit run "
                f"from {span.low:,.6g} to {span.high:,.6g}, so the fit is extrapolated far beyond "
                "them. Give it in the unit and the coding of those data.",
                "far_covariates",
                key=span.name,
                told=isinstance(quantity, Constant),
            )

    def _findings(self, usage: Usage) -> Iterator[Finding]:
        return self.far_covariates(usage.at_base)


def warn_of_far_covariates(findings: Iterable[Finding]) -> None:
    """Give one warning for each covariate, however many equations read it."""
    for finding in {finding.key: finding for finding in findings}.values():
        warn(finding.message, ModelWarning, finding.topic)


def warn_of_far_constants(tree: object, values: Mapping[Any, Quantity]) -> None:
    """Warn of the numbers among the values of `given` that are far outside the data of a fit."""
    numbers = {name: value for name, value in values.items() if isinstance(value, Constant)}

    def number_for(node: Node) -> Any:
        name = _covariate_name(node)
        return Scope()(numbers[name]) if name in numbers else ()

    matrices = [node for node in walk(tree) if isinstance(node, DesignMatrix)] if numbers else []
    warn_of_far_covariates(x for matrix in matrices for x in matrix.far_covariates(number_for))


class Term(Quantity):
    """One column of a design matrix."""

    def __init__(self, matrix: DesignMatrix, position: int) -> None:
        self.matrix, self.position = matrix, position

    def _evaluate(self, scope: Scope) -> np.ndarray:
        return scope(self.matrix)[self.position]

    @property
    def covariates(self) -> list[Quantity]:
        """The inputs of the matrix that this column reads."""
        return [self.matrix.inputs[name] for name in self.matrix.design.reads(self.position)]

    def _lower(self) -> Quantity:
        return column_formula(self.matrix.design, self.position, self.matrix.inputs)

    def __repr__(self) -> str:
        return self.matrix.design.terms[self.position]


class LinearPredictor(Sum):
    """The sum of each coefficient times its column of a design, and of its offsets.

    Parameters
    ----------
    design : Design
        The fitted right-hand side.
    coefficients : sequence or mapping
        One for each of ``design.terms``, or ``{term: coefficient}`` for some of them.
    """

    def __init__(self, design: Any, coefficients: Sequence[Any] | Mapping[str, Any]) -> None:
        terms, matrix = list(design.terms), DesignMatrix(design)
        if not isinstance(coefficients, Mapping):
            coefficients = dict(zip(terms, coefficients, strict=True))
        parts = [
            as_quantity(value) if term == "Intercept" else value * Term(matrix, terms.index(term))
            for term, value in coefficients.items()
        ]
        if design.offset is not None:
            offsets = DesignMatrix(design.offset)
            parts += [Term(offsets, position) for position in range(len(design.offset.terms))]
        super().__init__(tuple(parts))


class LookUp(ChosenQuantity):
    """A table, or a switch among quantities, which reads columns by name as a fit does."""

    def given(self, **covariates: Any) -> "LookUp":
        """Return it with some columns fixed, or read from other quantities such as attributes.

        Parameters
        ----------
        **covariates : float, str or Quantity
            For each column that the table reads, by name: a number, a level, or a quantity to read
            in its place.
        """
        return given(self, covariates)


def _covariate_name(node: Node) -> str | None:
    if isinstance(node, Column):
        return node.name
    return "state" if isinstance(node, Variable) and node.key == "state" else None


def given(tree: T, covariates: Mapping[str, Any], *, strict: bool = True) -> T:
    """Return a tree that reads some columns from the given quantities, numbers or levels.

    With ``strict``, a name that the tree does not read is refused as a slip.
    """
    if strict:
        used = sorted({name for name in map(_covariate_name, walk(tree)) if name})
        for name in covariates:
            if name not in used:
                raise InputError(
                    f"given() names {name!r}, which is not a covariate here. {suggest(name, used)}"
                )
    values: dict[str | None, Quantity] = {
        name: as_quantity(value, f"The given {name}", text=True)
        for name, value in covariates.items()
    }
    if strict:
        warn_of_far_constants(tree, values)
    return rewrite(tree, lambda node: values.get(_covariate_name(node)))
