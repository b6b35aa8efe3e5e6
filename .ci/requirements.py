"""Print the requirements of the package and of the extras named on the command line."""

import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def requirements(extras: list[str]) -> Iterator[str]:
    """Yield the requirements of some extras, following those that name other extras."""
    for extra in extras:
        for line in PROJECT["optional-dependencies"][extra]:
            if line.startswith("hesimstats["):
                yield from requirements(line.removeprefix("hesimstats[").rstrip("]").split(","))
            else:
                yield line


print(*PROJECT["dependencies"], *requirements(sys.argv[1:]), sep="\n")
