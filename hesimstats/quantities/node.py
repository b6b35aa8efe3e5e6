"""The immutable tree that quantities, curves and values are made of."""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hesimstats.quantities.about import About

T = TypeVar("T")
_CONTAINERS = (dict, tuple, list)


class _Unlocked(cached_property[Any]):
    """A cached property with no lock, as from Python 3.12.

    Python 3.11 gives each one lock for all instances. A node's call those of its children, so two
    threads can each hold the lock that the other needs, for ever.
    """

    def __get__(self, node: Any, owner: Any = None) -> Any:
        if node is None:
            return self
        value = node.__dict__[self.attrname] = self.func(node)
        return value


class Node:
    """A piece of a model input.

    Its children are the nodes among its attributes, also inside tuples, lists and dicts. So a
    subclass declares nothing to be searched for parameters, rewritten or pickled. A node is never
    changed once built; whatever it derives from its attributes is a ``cached_property``.
    """

    _about = About()

    def __init_subclass__(cls) -> None:
        for kind in cls.__mro__:
            for attribute in vars(kind).values():
                if isinstance(attribute, cached_property):
                    attribute.__class__ = _Unlocked

    def _fields(self) -> dict[str, Any]:
        kind = type(self)
        return {
            key: value
            for key, value in list(vars(self).items())
            if not isinstance(getattr(kind, key, None), cached_property)
        }

    def __getstate__(self) -> dict[str, Any]:
        return self._fields()

    @cached_property
    def _children(self) -> tuple["Node", ...]:
        return tuple(_outermost(self._fields()))

    def _places(self) -> Iterator[tuple[tuple[str, ...], "Node"]]:
        """Yield each child with the labels it adds to the name of an unnamed parameter."""
        return (((), child) for child in self._children)

    @cached_property
    def _needs(self) -> frozenset[str]:
        """What this varies by: ``draw``, ``time``, ``column:age``, ``visits:Sick`` and so on."""
        return frozenset().union(*(child._needs for child in self._children))

    def _evaluate(self, scope: Any) -> Any:
        raise NotImplementedError


def _outermost(tree: object) -> list[Node]:
    if isinstance(tree, Node):
        return [tree]
    if not isinstance(tree, _CONTAINERS):
        return []
    items = tree.values() if isinstance(tree, dict) else tree
    return [node for item in items for node in _outermost(item)]


def walk(tree: object) -> Iterator[Node]:
    """Yield every node in a tree, or in a container of trees, once."""
    seen: set[int] = set()
    waiting = _outermost(tree)[::-1]
    while waiting:
        node = waiting.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            waiting.extend(node._children[::-1])


def needs(tree: object) -> frozenset[str]:
    """Return everything that a tree, or a container of trees, varies by."""
    return frozenset().union(*(node._needs for node in _outermost(tree)))


def columns_in(tree: object) -> list[str]:
    """Return the names of the columns that a tree reads."""
    return sorted(key.removeprefix("column:") for key in needs(tree) if key.startswith("column:"))


class Onward(NamedTuple):
    """A replacement that `rewrite` goes on to search. It may be anything, even None."""

    tree: Any


def rewrite(tree: T, replace: Callable[[Node], Any]) -> T:
    """Return a tree with each node swapped for ``replace(node)``, unless that is None.

    A replacement is not searched again, unless it is `Onward`. Untouched branches are shared with
    the original, and a node that stood in two places still does.
    """
    done: dict[int, Any] = {}

    def visit(item: Any) -> Any:
        if isinstance(item, Node):
            if id(item) not in done:
                swapped = replace(item)
                if isinstance(swapped, Onward):
                    done[id(item)] = visit(swapped.tree)
                else:
                    done[id(item)] = rebuild(item) if swapped is None else swapped
            return done[id(item)]
        if isinstance(item, dict):
            entries = {key: visit(value) for key, value in item.items()}
            return item if all(entries[key] is item[key] for key in item) else entries
        if isinstance(item, tuple | list):
            parts = [visit(part) for part in item]
            if all(new is old for new, old in zip(parts, item, strict=True)):
                return item
            return item._make(parts) if hasattr(item, "_make") else type(item)(parts)
        return item

    def rebuild(node: Node) -> Node:
        fields = node._fields()
        changed = visit(fields)
        return node if changed is fields else altered(node, **changed)

    return visit(tree)


def altered(node: T, **fields: Any) -> T:
    """Return a copy of a node with some attributes changed, and nothing cached."""
    twin = copy.copy(node)
    vars(twin).update(fields)
    return twin


def is_same(a: Any, b: Any) -> bool:
    """Return whether two trees are written alike, with the very same parameters."""
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, Node):
        return is_same(a._fields(), b._fields())
    if isinstance(a, dict):
        return is_same(list(a.items()), list(b.items()))
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(is_same, a, b))
    return isinstance(a, str | float | int | np.ndarray) and np.array_equal(a, b)
