"""Install and test each wheel that can be run on x86-64 Linux, for the platforms named or for all.

With only its dependencies beside it, a wheel runs the main example and `seeded_results.py`, whose
numbers must match those of the Linux wheel. It then gets the test extra, and runs some tests.
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

from environments import Environment, environment
from platforms import CHECKOUT, NEWEST_PYTHON, PLATFORMS, Platform, chosen

LINUX = PLATFORMS[0]
# The most that a number may differ from Linux's, as a share of the largest in its column.
TOLERANCES = {"simulations": 1e-9, "fits": 1e-6}
KERNEL_TESTS = ["tests/_kernels", "tests/compiler", "tests/test_imports.py"]
FILE_TESTS = [
    "tests/data/test_read.py",
    "tests/data/test_read_binary.py",
    "tests/export/test_files.py",
    "tests/export/test_saved.py",
]
PARALLEL_TESTS = ["tests/test_parallel.py"]
# These take too long where each instruction is emulated.
LONGER_TESTS = [
    "tests/export/test_report.py",
    "tests/export/test_word.py",
    "tests/export/test_workbook_labels.py",
    "tests/simulation/released",
    "tests/simulation/test_executors.py",
]


def copy_of_the_tests(scratch: Path) -> Path:
    """Return a folder with the tests and the examples, but not the package."""
    folder = scratch / "copy"
    for name in ("tests", "examples"):
        shutil.copytree(CHECKOUT / name, folder / name, ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("conftest.py", "pyproject.toml", ".ci/wheels/seeded_results.py"):
        shutil.copy(CHECKOUT / name, folder)
    (scratch / "shared").symlink_to(CHECKOUT.parent / "shared")
    return folder


def seeded_results(python: Environment, folder: Path) -> dict[str, Any]:
    """Install the wheel afresh, and return its seeded results."""
    python.install_wheel()
    return json.loads(python.run(["seeded_results.py"], folder))


def check_example(python: Environment, folder: Path) -> None:
    """Run the main example, which prints its results and saves five plots."""
    shutil.rmtree(folder / "output", ignore_errors=True)
    printed = python.run(["examples/oncology_individual.py"], folder)
    if "New 2" not in printed or len(list(folder.glob("output/*/*.png"))) != 5:
        sys.exit(f"The main example left out its results or its plots:\n{printed}")
    print("  The main example runs")


def check_agreement(python: Environment, found: dict[str, Any], linux: dict[str, Any]) -> None:
    """Compare the choice of loops, and the seeded results, with those of the Linux wheel."""
    loops = found["instruction set"]
    print(f"  Instruction set: {loops}")
    if python.platform.name.endswith("x86_64") and loops != linux["instruction set"]:
        sys.exit(f"On this processor, Linux uses {linux['instruction set']}.")
    for kind, tolerance in TOLERANCES.items():
        largest = 0.0
        for column, expected in linux[kind].items():
            size = max(map(abs, expected)) or 1.0
            for value, wanted in zip(found[kind][column], expected, strict=True):
                difference = abs(value - wanted) / size
                if not difference <= tolerance:  # Also catches NaN.
                    sys.exit(f"{column} has {value}, and on Linux {wanted}.")
                largest = max(largest, difference)
        print(f"  Seeded {kind} are within {largest:.1g} of Linux's; {tolerance:.0g} is allowed")


def check_tests(python: Environment, folder: Path) -> None:
    """Run the tests of kernels, files and parallel runs."""
    tests = [*KERNEL_TESTS, *FILE_TESTS, *PARALLEL_TESTS]
    if python.platform.name != "linux-aarch64":
        tests += LONGER_TESTS
    if python.platform.system == "windows":
        # Dask waits for ever for the coarse ticks of Windows' clock, which Wine's does not have.
        tests += ["-k", "not dask and not adaptive_cluster"]
    python.install_extra("test")
    printed = python.run(["-m", "pytest", "-q", "--tb=short", *tests], folder)
    print(f"  Tests: {printed.splitlines()[-1]}")


def main(platforms: list[Platform]) -> None:
    """Stop at the first failure."""
    if (os.uname().sysname, os.uname().machine) != ("Linux", "x86_64"):
        sys.exit("The wheels can be tested only on x86-64 Linux.")
    pythons = [environment(platform) for platform in platforms if platform.system != "macos"]
    if LINUX in platforms:
        pythons.insert(1, environment(LINUX, NEWEST_PYTHON))

    with tempfile.TemporaryDirectory() as scratch:
        folder = copy_of_the_tests(Path(scratch))
        reference = environment(LINUX)
        linux = seeded_results(reference, folder)
        for python in pythons:
            print(python)
            if python != reference:
                check_agreement(python, seeded_results(python, folder), linux)
            check_example(python, folder)
            check_tests(python, folder)
    for platform in platforms:
        if platform.system == "macos":
            print(f"{platform.name}: NOT RUN, since that needs a Mac")


if __name__ == "__main__":
    main(chosen(sys.argv[1:]))
