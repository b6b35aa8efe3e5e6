"""What has been published stays: a break is seen, and a compatible addition passes.

To pin additions, run ``python -m tests.test_public_api``. It refuses to drop or break anything.
"""

import dis
import doctest
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from inspect import Parameter
from operator import attrgetter
from pathlib import Path

import pytest

import hesimstats as hs
from hesimstats._moved import MOVED
from hesimstats.estimation.core.model import FitModel

PINNED = Path(__file__).with_name("public_api.txt")
REFERENCE = Path(__file__).parents[1] / "docs" / "api"
BY_POSITION = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
GATHERING = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
MADE_FOR_THE_USER = (hs.Outcomes, hs.Quantity, hs.Curve)


def published():
    return {name: getattr(hs, name) for name in hs.__all__} | {"datasets.load": hs.datasets.load}


def paths_in_the_reference():
    pages = "".join(page.read_text("utf-8") for page in REFERENCE.glob("*.rst"))
    return re.findall(r"^\.\. auto\w+:: ([\w.]+)", pages, re.M)


def in_the_reference():
    return [pkgutil.resolve_name(path) for path in paths_in_the_reference()]


def is_ours(item):
    return item.__module__.startswith("hesimstats")


def signature(function):
    """Return the arguments as text, with ``...`` for a default that is not a plain constant."""

    def plain(argument):
        default = argument.default
        is_plain = default is Parameter.empty or isinstance(default, str | int | float | None)
        return argument.replace(annotation=Parameter.empty, default=default if is_plain else ...)

    arguments = inspect.signature(function).parameters.values()
    text = str(inspect.Signature([plain(a) for a in arguments if a.name != "self"]))
    return text.replace("=Ellipsis", "=...").replace("=inf", "=1e999")


def members(cls):
    """Return the public members that our own classes define, and the attributes that they set."""
    found = {}
    for base in filter(is_ours, reversed(cls.__mro__)):
        found |= vars(base)
        if inspect.isfunction(start := vars(base).get("__init__")):
            steps = dis.get_instructions(start)
            found |= {step.argval: None for step in steps if step.opname == "STORE_ATTR"}
    return {name: member for name, member in found.items() if not name.startswith("_")}


def surface():
    """Return each public name and member, with its signature if it can be called."""
    found = {"FitModel.fit": signature(FitModel.fit)}
    for name, item in published().items():
        maker = item.__init__ if inspect.isclass(item) else item
        is_called = inspect.isfunction(maker) and item not in MADE_FOR_THE_USER
        found[name] = signature(maker) if is_called else ""
    for cls in filter(inspect.isclass, in_the_reference()):
        for name, member in members(cls).items():
            found[f"{cls.__name__}.{name}"] = (
                signature(member) if inspect.isfunction(member) else ""
            )
    return found


def read_pinned(path):
    return dict(re.findall(r"^([\w.]+)(.*)$", path.read_text("utf-8"), re.M))


def accepts_every_call(old, new):
    """Return whether each call that fits the old signature fits the new, and means the same."""
    old, new = (inspect.signature(eval(f"lambda {s[1:-1]}: 0")).parameters for s in (old, new))
    for position, (name, before) in enumerate(old.items()):
        if before.kind in GATHERING:
            if not any(after.kind == before.kind for after in new.values()):
                return False
            continue
        after = new.get(name)
        if after is None or after.kind not in (before.kind, Parameter.POSITIONAL_OR_KEYWORD):
            return False
        if before.kind in BY_POSITION and list(new).index(name) != position:
            return False
        if before.default not in (Parameter.empty, after.default):
            return False
    added = [argument for name, argument in new.items() if name not in old]
    return all(a.default is not Parameter.empty or a.kind in GATHERING for a in added)


def breaks(pinned, current):
    gone = [f"{name} is gone" for name in pinned if name not in current]
    return gone + [
        f"{name}{old} has become {name}{current[name]}"
        for name, old in pinned.items()
        if name in current
        and old != current[name]
        and not (old and current[name] and accepts_every_call(old, current[name]))
    ]


def refresh(path):
    current = surface()
    if broken := breaks(read_pinned(path), current):
        raise SystemExit("\n".join(["Nothing was written, because callers would break:", *broken]))
    path.write_text("".join(f"{name}{current[name]}\n" for name in sorted(current)), "utf-8")


def test_nothing_published_is_dropped_or_changed():
    pinned = read_pinned(PINNED)
    assert {"survreg", "CohortModel.simulate", "SurvivalResults.bootstrap"} <= set(pinned)
    assert breaks(pinned, surface()) == []


@pytest.mark.parametrize(
    ("new", "is_compatible"),
    [
        ("(a, b=1, c=2, *, d=None)", True),
        ("(a=0, b=1, *, e=3, d=None)", True),
        ("(a, b=1, d=None, **options)", True),
        ("(a, b=1)", False),
        ("(x, b=1, *, d=None)", False),
        ("(a, c=2, b=1, *, d=None)", False),
        ("(a, *, b=1, d=None)", False),
        ("(a, /, b=1, *, d=None)", False),
        ("(a, b=2, *, d=None)", False),
        ("(a, b, *, d=None)", False),
        ("(a, b=1, *, c, d=None)", False),
        ("", False),
    ],
)
def test_a_break_is_told_from_an_addition(new, is_compatible):
    assert (not breaks({"f": "(a, b=1, *, d=None)"}, {"f": new, "g": "()"})) == is_compatible


def test_refreshing_adds_names_but_never_drops_one(tmp_path):
    path = tmp_path / "pinned.txt"
    path.write_text("REST\n")
    refresh(path)
    assert read_pinned(path) == surface()

    path.write_text("withdrawn(x)\n")
    with pytest.raises(SystemExit, match="withdrawn is gone"):
        refresh(path)
    assert path.read_text() == "withdrawn(x)\n"


def test_the_reference_lists_every_public_name():
    listed = {id(item) for item in in_the_reference()}
    assert [name for name, item in published().items() if id(item) not in listed] == ["datasets"]


def test_the_reference_gives_each_object_one_path():
    paths = paths_in_the_reference()
    assert len(paths) == len(set(paths))
    owners = {path.rpartition(".")[0] for path in paths}
    classes = {path for path in owners if inspect.isclass(pkgutil.resolve_name(path))}
    objects = [pkgutil.resolve_name(path) for path in {*paths, *classes}]
    assert len(set(map(id, objects))) == len(objects)


@pytest.mark.parametrize("name", sorted(set(published()) - {"datasets"}))
def test_a_public_object_has_a_docstring_with_an_example(name):
    item = published()[name]
    examples = doctest.DocTestParser().get_examples(item.__doc__ or "")
    assert examples
    if not callable(item):  # Doctest collects only functions and classes.
        exec("".join(example.source for example in examples), {"hs": hs})


def test_every_public_method_and_property_has_a_docstring():
    assert not [
        f"{cls.__name__}.{name}"
        for cls in filter(inspect.isclass, in_the_reference())
        for name, member in members(cls).items()
        if (inspect.isfunction(member) or isinstance(member, property))
        and not inspect.getdoc(getattr(cls, name))
    ]


RUN_EVERY_MODEL = """
import sys
import hesimstats as hs
from hesimstats._moved import MOVED

scale = hs.Gamma(mean=5, se=1) * hs.by("strategy", {"A": 1, "B": 2})
dying = hs.curve("weibull", shape=1.2, scale=scale)
shared = {"strategies": ["A", "B"], "costs": {"Care": 100}, "horizon": 10, "discount": 0.03}
individual = hs.IndividualModel({"Alive": {"Dead": dying}}, **shared)
for model in [
    individual,
    hs.CohortModel({"Alive": {"Dead": dying}}, **shared),
    hs.PartitionedSurvivalModel([dying], states=["Alive", "Dead"], **shared),
    hs.DecisionModel(["A", "B"], qalys=hs.Uniform(0, 1), costs=100),
]:
    str(hs.cea(model.simulate(draws=5, seed=1)).summary(wtp=1000))
str(individual.solve().summary())
print(*sys.modules)
"""


def test_running_a_model_loads_no_fitting_or_plotting_library():
    run = subprocess.run([sys.executable, "-c", RUN_EVERY_MODEL], capture_output=True, text=True)
    loaded = set(run.stdout.split())
    assert "hesimstats.decision.cea.analysis" in loaded, run.stderr
    assert not loaded & {"statsmodels", "lifelines", "matplotlib", "seaborn"}


@pytest.mark.parametrize("path", MOVED)
def test_a_module_path_of_the_reference_imports_the_same_objects(path):
    old, new = (importlib.import_module(f"hesimstats.{name}") for name in (path, MOVED[path]))
    names = [name for name in vars(new) if not name.startswith("_")]
    assert all(getattr(old, name) is getattr(new, name) for name in names)
    assert attrgetter(path)(hs) is old


if __name__ == "__main__":
    refresh(PINNED)
