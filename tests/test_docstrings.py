"""Everything that a user can call documents each of its arguments."""

import functools
import importlib
import inspect
import pkgutil
import re

import pytest
from numpydoc.docscrape import NumpyDocString

import hesimstats as hs
from hesimstats.estimation.core.residuals import ResidualSeries
from hesimstats.quantities.regression import LookUp
from tests.test_public_api import (
    MADE_FOR_THE_USER,
    in_the_reference,
    is_ours,
    members,
    published,
)

# By hs.table and fit.resid.
RETURNED_UNDER_A_WIDER_TYPE = [LookUp, ResidualSeries]


@functools.cache
def our_classes():
    names = [module.name for module in pkgutil.walk_packages(hs.__path__, "hesimstats.")]
    return [
        item
        for name in names
        for item in vars(importlib.import_module(name)).values()
        if inspect.isclass(item) and item.__module__ == name
    ]


def methods(cls):
    """Return the functions behind a class's public methods and properties, inherited ones too."""
    found = {}
    for name in [*members(cls), "__call__"]:
        member = inspect.getattr_static(cls, name, None)
        for wrapped in ("fget", "func", "__func__"):
            member = getattr(member, wrapped, member)
        if inspect.isfunction(member) and is_ours(member):
            found[name] = member
    return found


def classes_returned(function):
    """Return those of our classes that a function's annotation says it returns."""
    function = inspect.unwrap(function)
    annotation = str(function.__annotations__.get("return", ""))
    found = []
    for name in re.findall(r"(?<![\w.])(?:hesimstats[\w.]*\.)?(\w+)", annotation):
        # A class imported only for the type checker is not among the module's names.
        imported = function.__globals__.get(name)
        found += [c for c in our_classes() if c.__name__ == name and imported in (c, None)]
    return found


def public_classes():
    """Return the classes of the reference, and those that can be reached by calling."""
    found = [*filter(inspect.isclass, in_the_reference()), *RETURNED_UNDER_A_WIDER_TYPE]
    for function in filter(inspect.isfunction, published().values()):
        found += classes_returned(function)
    for cls in found:  # The list grows as it is read.
        for function in methods(cls).values():
            found += [reached for reached in classes_returned(function) if reached not in found]
    return list(dict.fromkeys(found))


def public_calls():
    """Yield the name, function and docstring of each thing that a user can call."""
    for name, item in published().items():
        is_constructed = inspect.isclass(item) and item not in MADE_FOR_THE_USER
        if inspect.isfunction(item):
            yield name, item, item.__doc__
        elif is_constructed and inspect.isfunction(item.__init__):
            yield name, item.__init__, item.__doc__
    for public in public_classes():
        # A call may return a subclass, whose own version of a method is then what `help` shows.
        # The other families are given by name, and only spell out Family's **parameters.
        subclasses = [cls for cls in our_classes() if issubclass(cls, public)]
        for cls in [public] if public is hs.Family else subclasses:
            for name, function in methods(cls).items():
                if name in methods(public):
                    yield function.__qualname__, function, inspect.getdoc(getattr(cls, name))


def faults(function, docstring):
    """Return how a docstring's Parameters differ from the function's arguments."""
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    arguments = [
        stars.get(argument.kind, "") + name
        for name, argument in inspect.signature(function).parameters.items()
        if name not in ("self", "cls")
    ]
    sections = NumpyDocString(inspect.cleandoc(docstring or ""))
    described = {}
    for entry in sections["Parameters"] + sections["Other Parameters"]:
        for name in entry.name.split(","):
            described[name.strip()] = "".join(entry.desc).strip()
    lacking = [f"{name} is not described" for name in arguments if not described.get(name)]
    return lacking + [f"{name} is no argument" for name in described if name not in arguments]


def test_each_public_call_documents_each_argument():
    found = {name: faults(function, docstring) for name, function, docstring in public_calls()}
    reached = {"survreg", "load", "datasets.load", "Beta", "FitModel.loglike", "Model.simulate"}
    assert reached <= set(found)
    assert {name: wrong for name, wrong in found.items() if wrong} == {}


def test_each_class_of_the_reference_has_an_example_or_is_made_in_one():
    shown = [function for _, function, docstring in public_calls() if ">>>" in str(docstring)]
    made = {cls for function in shown for cls in classes_returned(function)}
    classes = filter(inspect.isclass, in_the_reference())
    assert [cls for cls in classes if ">>>" not in cls.__doc__ and cls not in made] == []


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ("a : int\n    Years.\n*rest, **options\n    The rest.", []),
        ("a : int\n*rest, **options\n    The rest.", ["a is not described"]),
        ("a, *rest\n    Years.", ["**options is not described"]),
        ("a, b, *rest, **options\n    Years.", ["b is no argument"]),
    ],
)
def test_an_entry_that_is_missing_empty_or_stale_is_found(entries, expected):
    docstring = f"Do it.\n\nParameters\n----------\n{entries}"
    assert faults(lambda a, *rest, **options: None, docstring) == expected
