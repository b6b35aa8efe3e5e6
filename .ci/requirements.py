"""Print the requirements of the package and of the extras named on the command line.

The name `build` adds what building the kernels needs.
"""

import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

SETTINGS = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
PROJECT = SETTINGS["project"]
EXTRAS = PROJECT["optional-dependencies"] | {"build": SETTINGS["build-system"]["requires"]}


def requirements(extras: list[str]) -> Iterator[str]:
    """Yield the requirements of some extras, following those that name other extras."""
    for extra in extras:
        for line in EXTRAS[extra]:
            if line.startswith("hesimstats["):
                yield from requirements(line.removeprefix("hesimstats[").rstrip("]").split(","))
            else:
                yield line


print(*PROJECT["dependencies"], *requirements(sys.argv[1:]), sep="\n")
