"""What a run keeps of its events and attributes: the frame of events, and sums at some times."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hesimstats.compiler.text import as_numbers
from hesimstats.quantities.lookups import where
from hesimstats.quantities.primitives import Search, Table
from hesimstats.quantities.quantity import Quantity
from hesimstats.quantities.variables import attribute
from hesimstats.simulation.individual.paths import Floats, Positions
from hesimstats.simulation.individual.stays import Columns, in_order
from hesimstats.simulation.individual.writer import StayWriter, reached
from hesimstats.simulation.spec.attributes import Attributes
from hesimstats.simulation.spec.specification import IndividualSpecification


def attribute_columns(attributes: Attributes) -> dict[str, Quantity]:
    """Return what has a mean: each number, and whether each label is held."""
    columns = {}
    for name in attributes.starts:
        if name not in attributes.labels:
            columns[name] = attribute(name)
        for label in attributes.labels.get(name, ()):
            columns[f"{name}[{label}]"] = attribute(name) == label
    return columns


def write_attribute_sums(
    writer: StayWriter, times: Floats, start: Quantity, until: Quantity
) -> None:
    """Add a path's attributes at the first of some times from `start`, and take them off again.

    An infinite value, such as a time that never comes, could not be taken off, so is counted apart.
    """
    columns, width = attribute_columns(writer.graph.spec.attributes), len(times) + 1
    account = writer.new_account(2 * len(columns) * width, "attributes")
    first, last = (Search(Table(reached(times)), t, inclusive=False) for t in (start, until))
    for k, value in enumerate(columns.values()):
        is_infinite = np.isinf(value)
        parts = where(is_infinite, 0.0, value), where(is_infinite, np.sign(value), 0.0)
        for row, part in enumerate(parts, start=2 * k):
            for sign, place in ((1.0, first), (-1.0, last)):
                amount = where(first < last, part, 0.0)
                writer.effects.append(
                    writer(writer.tally(account, sign, amount, row * width + place))
                )


def attribute_sums(changes: Floats, times: Floats) -> Floats:
    """Return the sums as (draw, strategy, group, column, time), from the account of changes."""
    running = changes.reshape(*changes.shape[:3], -1, 2, len(times) + 1).cumsum(axis=-1)[..., :-1]
    finite, infinite = running[..., 0, :], running[..., 1, :]
    return np.where(infinite == 0, finite, np.copysign(np.inf, infinite))


def history_frame(
    parts: list[Columns], draws: Positions, spec: IndividualSpecification
) -> pd.DataFrame:
    """Return the kept events, by draw, strategy, patient and replicate, and then in order."""
    frame, (event, time, state, *values) = in_order(parts, draws, spec.population.names)
    names = pd.Index([rule.name for rule in spec.events])
    frame["time"] = time
    frame["event"] = pd.Categorical.from_codes(event.astype(np.intp), names)
    frame["state"] = pd.Categorical.from_codes(state.astype(np.intp), pd.Index(spec.states.names))
    for name, column in zip(spec.attributes.starts, values, strict=True):
        labels = spec.attributes.labels.get(name)
        frame[name] = column if labels is None else _labelled(column, labels)
    return pd.DataFrame(frame, copy=False)


def _labelled(codes: NDArray[Any], labels: list[str]) -> pd.Categorical:
    known = pd.Index(as_numbers(np.array(labels, dtype=object)))
    return pd.Categorical.from_codes(known.get_indexer(codes), pd.Index(labels))
