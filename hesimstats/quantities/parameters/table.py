"""The parameters of a model: their names, base values and draws."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from hesimstats._memory import require_memory
from hesimstats._parallel import map_tasks
from hesimstats.data.frames import as_frame
from hesimstats.errors import InputError, quoted, suggest
from hesimstats.quantities.node import Node
from hesimstats.quantities.parameters.distributions import Parameter, Uncertain
from hesimstats.quantities.parameters.joint import JointParameter, Member, finite_columns
from hesimstats.quantities.parameters.streams import as_count, uniforms
from hesimstats.quantities.scope import DRAW, along

Place = tuple[str, ...]
# Fewer draws than this are over before a pool of threads has started.
_WORTH_THREADS = 4_000


def _text(place: Place) -> str:
    return place[0] + "".join(f"[{label}]" for label in place[1:])


def _occurrences(item: Any, place: Place, seen: set) -> Iterator[tuple[Uncertain, Place]]:
    if isinstance(item, Uncertain):
        yield item, place
    elif isinstance(item, Node) and hasattr(item, "_entry_of"):
        # An entry of a converted row or matrix leaves parameters the names they had in the whole.
        whole, depth = item._entry_of
        outside = place[: max(len(place) - depth, 1)]
        if (id(whole), outside) not in seen:
            seen.add((id(whole), outside))
            yield from _occurrences(whole, outside, seen)
    elif isinstance(item, Node):
        if "draw" in item._needs and (id(item), place) not in seen:
            seen.add((id(item), place))
            for labels, child in item._places():
                yield from _occurrences(child, place + labels, seen)
    elif isinstance(item, dict):
        for key, value in item.items():
            yield from _occurrences(value, (*place, str(key)), seen)
    elif isinstance(item, list | tuple):
        for value in item:
            yield from _occurrences(value, place, seen)


class ParameterTable:
    """Every parameter found in some inputs, by name.

    A frame of parameter values has a row for each draw, labelled by its index, and a column for
    each name. A block's members are named ``block[member]``.

    Parameters
    ----------
    inputs : dict
        ``{argument: tree}``; an unnamed parameter is called after its place in it.
    inherited : mapping, optional
        The `names` of an earlier parameter_table, which its parameters keep.
    """

    # Why some names that a user may well ask for are not here.
    absent: Mapping[str, str] = {}

    def __init__(self, inputs: dict[str, Any], inherited: Mapping[str, str] | None = None) -> None:
        found: dict[str, tuple[Uncertain, Place]] = {}
        for argument, tree in inputs.items():
            for item, place in _occurrences(tree, (argument,), set()):
                if item._key not in found or _text(place) < _text(found[item._key][1]):
                    found[item._key] = item, place
        grouped: dict[str, list[tuple[Uncertain, Place]]] = {}
        for item, place in found.values():
            grouped.setdefault(_owner(item)._key, []).append((item, place))
        self.names = _names(grouped, inherited or {})
        self.entries: dict[str, Uncertain] = {}
        for key, group in grouped.items():
            for item, _ in sorted(group, key=lambda pair: getattr(pair[0], "position", 0)):
                name = self.names[key]
                if isinstance(item, Member):
                    name = item.block._member_name(name, item.label)
                if self.entries.setdefault(name, item) is not item:
                    raise _shared_name(name)

    def find(self, name: object) -> Uncertain:
        """Return a parameter by name."""
        if not isinstance(name, str) or name not in self.entries:
            hint = self.absent.get(str(name)) or suggest(name, self.entries)
            raise InputError(f"There is no parameter {quoted(name)}. {hint}")
        return self.entries[name]

    def _frame(self, columns: Iterable[np.ndarray], index: Any) -> pd.DataFrame:
        values = np.array(list(columns), dtype=float).reshape(len(self.entries), len(index))
        return pd.DataFrame(values.T, pd.Index(index, name="draw"), list(self.entries))

    def base(self, rows: int = 1) -> pd.DataFrame:
        """Return the base case, repeated in some rows."""
        return self._frame((np.full(rows, p.base) for p in self.entries.values()), range(rows))

    def doubt_limits(self, names: Iterable[str] | None = None) -> list[str]:
        """Warn if the limits of these parameters, or of any, are unsound; return the warnings."""
        items = self.entries.values() if names is None else map(self.find, names)
        blocks = {item.block._key: item.block for item in items if isinstance(item, Member)}
        return list(dict.fromkeys(filter(None, (x._before_ranging() for x in blocks.values()))))

    def draw(self, n: int, seed: int, threads: int | None = 1) -> pd.DataFrame:
        """Return n draws, each parameter from its own stream."""
        require_memory(8 * n * (3 * len(self.entries) + 1), f"{n:,} draws", "Use fewer draws.")
        owners = {_owner(item)._key: (name, item) for name, item in self.entries.items()}
        members = [item for item in self.entries.values() if isinstance(item, Member)]
        blocks = {item.block._key: item.block for item in members}
        for key, block in blocks.items():
            block._before_drawing(item.label for item in members if item.block._key == key)

        def drawn(_: None, key: str) -> np.ndarray:
            name, item = owners[key]
            if isinstance(item, Parameter):
                return item._quantile(uniforms(seed, name, n))
            assert isinstance(item, Member)
            return item.block._among(blocks.values())._draw(n, seed, self.names[key])

        results = map_tasks(drawn, None, owners, threads=threads if n >= _WORTH_THREADS else 1)
        found = dict(zip(owners, results, strict=True))
        columns = (
            found[item.block._key][item.position] if isinstance(item, Member) else found[item._key]
            for item in self.entries.values()
        )
        return self._frame(columns, range(n))

    def replay(self, draws: Any) -> pd.DataFrame:
        """Return a user's frame of draws in full, with the absent columns at base."""
        frame = as_frame(draws, "draws")
        labels = draws.index if isinstance(draws, pd.DataFrame) else frame.index
        if "draw" in frame and "draw" not in self.entries:
            labels = pd.Index(frame.pop("draw"))
        if len(frame) == 0:
            raise InputError("draws has no rows; give at least one.")
        for name in frame.columns:
            self.find(name)
        given = dict(zip(frame.columns, finite_columns(frame, "The draws"), strict=True))
        # A draw keeps its number, and with it its patients' random numbers.
        numbered = labels.dtype.kind in "iu" and labels.is_unique and labels.min() >= 0
        return self._frame(
            (given.get(name, np.full(len(frame), p.base)) for name, p in self.entries.items()),
            labels.to_numpy(np.int64) if numbered else range(len(frame)),
        )

    def values(self, draws: Any, seed: int, threads: int | None = 1) -> pd.DataFrame:
        """Return the values for a ``draws=`` argument: None, a count or a frame."""
        if draws is None:
            return self.base()
        if isinstance(draws, pd.DataFrame | Mapping | str) or hasattr(draws, "__fspath__"):
            return self.replay(draws)
        return self.draw(as_count(draws, "draws"), seed, threads)

    def moved(self, name: str, value: float) -> dict[str, float]:
        """Return what changes when one parameter is moved: a member takes its block with it."""
        item = self.find(name)
        if not isinstance(item, Member):
            return {name: value}
        values = item.block._moved(item.position, value)
        return {
            other: float(values[member.position])
            for other, member in self.entries.items()
            if isinstance(member, Member) and member.block._key == item.block._key
        }

    def leaves(self, values: np.ndarray, draws: np.ndarray) -> dict[str, np.ndarray]:
        """Return the leaves of a scope for values shaped (draw, parameter)."""
        columns = np.ascontiguousarray(values.T).reshape(len(self.entries), len(draws), 1, 1, 1)
        keys = (item._key for item in self.entries.values())
        return {"draw": along(DRAW, draws), **dict(zip(keys, columns, strict=True))}

    def base_leaves(self) -> dict[str, np.ndarray]:
        """Return the leaves of a scope for the base case."""
        return self.leaves(self.base().to_numpy(), np.zeros(1, int))


def described(parameters: Mapping[str, Uncertain]) -> pd.DataFrame:
    """Return the table of some parameters. It has no column that would say nothing."""
    rows = [(name, p._distribution(), p.base, *p._limits()) for name, p in parameters.items()]
    table = pd.DataFrame(rows, columns=["name", "distribution", "base", "lower", "upper"])
    abouts = [parameter._about for parameter in parameters.values()]
    for column in ("description", "unit", "source"):
        if any(texts := [getattr(each, column) or "" for each in abouts]):
            table[column] = texts
    if any(each.confidential or each.source for each in abouts):
        table["confidential"] = [each.confidential for each in abouts]
    return table


def count_of(draws: object) -> int:
    """Return the rows that ``draws=`` asks for, as far as is known without reading a file."""
    if isinstance(draws, int | float | np.number):
        return as_count(draws, "draws")
    return len(draws) if isinstance(draws, pd.DataFrame) else 1


def _owner(item: Any) -> Parameter | JointParameter:
    return item.block if isinstance(item, Member) else item


def _shared_name(name: str) -> InputError:
    return InputError(
        f"Two different parameters are named {name!r}. Give them different names, or create the "
        "parameter once and use that one object in both places."
    )


def _claims(name: str, owner: Parameter | JointParameter) -> set[str]:
    """Return what a name takes up: a block has a stream for each member, used or not.

    Any two blocks of one name clash too, through the empty label.
    """
    if not isinstance(owner, JointParameter):
        return {name}
    return {f"{name}[]", *(owner._member_name(name, member) for member in owner)}


def _stem(group: list[tuple[Uncertain, Place]]) -> str:
    """Return the name that a parameter's place, or what a block's places share, would give it."""
    places = [place for _, place in group]
    common = takewhile(lambda labels: len(set(labels)) == 1, zip(*places, strict=False))
    stem = tuple(labels[0] for labels in common) or min(places, key=_text)
    # A member's own label need not be said twice, as in [rate][rate:Intercept].
    if len(stem) > 1 and all(
        isinstance(item, Member) and f"{item.label}:".startswith(f"{stem[-1]}:")
        for item, _ in group
    ):
        stem = stem[:-1]
    return _text(stem)


def _names(
    grouped: dict[str, list[tuple[Uncertain, Place]]], inherited: Mapping[str, str]
) -> dict[str, str]:
    owners = {key: _owner(group[0][0]) for key, group in grouped.items()}
    names: dict[str, str] = {}
    for key, owner in owners.items():
        if name := owner.name or inherited.get(key):
            names[key] = name
    # A generated name may be shared by a parameter and a block, whose members' names are longer.
    chosen = [owner.name for owner in owners.values() if owner.name]
    of_blocks = [name for key, name in names.items() if isinstance(owners[key], JointParameter)]
    for name, count in [*Counter(chosen).items(), *Counter(of_blocks).items()]:
        if count > 1:
            raise _shared_name(name)
    taken = {claim for key, name in names.items() for claim in _claims(name, owners[key])}
    # Blocks first, so that a ratio written beside one member does not rename all the others.
    for key in sorted(owners, key=lambda key: not isinstance(owners[key], JointParameter)):
        if key not in names:
            name = stem = _stem(grouped[key])
            count = 1
            while not taken.isdisjoint(_claims(name, owners[key])):
                count += 1
                name = f"{stem}#{count}"
            names[key] = name
            taken |= _claims(name, owners[key])
    return names
