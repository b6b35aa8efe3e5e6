"""Time some workloads of the benchmark from the Linux wheel and from a source build, by turns.

Both come from dist/, and run on the same Python with the same libraries. The source build is the
sdist as pip would compile it, with this machine's compiler.
"""

import json
import statistics
import sys
import tempfile
from pathlib import Path

from environments import UV
from platforms import DIST, PLATFORMS, run, wheel_of
from try_out import copy_of_the_tests

REPEATS = 5
TARGET = 1.15


def main(workloads: list[str]) -> None:
    """Print the median seconds of each build, and their ratio."""
    builds = {"wheel": wheel_of(PLATFORMS[0]), "source": next(DIST.glob("hesimstats-*.tar.gz"))}
    with tempfile.TemporaryDirectory() as scratch:
        python = Path(scratch, "venv", "bin", "python")
        install: list[str | Path] = [UV, "pip", "install", "--python", python]
        run([UV, "venv", "--python", sys.executable, python.parents[1]])
        run([*install, builds["wheel"]])

        # A package in the working folder is found before the one that is installed.
        folders = {name: copy_of_the_tests(Path(scratch, name)) for name in builds}
        for name, file in builds.items():
            run([*install, "--no-deps", "--target", folders[name], file])

        print(f"{'':<24}{'wheel (s)':>12}{'source (s)':>12}{'ratio':>8}{'at most':>9}")
        for workload in workloads:
            seconds: dict[str, list[float]] = {name: [] for name in builds}
            for _ in range(REPEATS):
                for name, folder in folders.items():
                    printed = run(
                        [python, "-m", "tests.benchmarks.workloads", workload], cwd=folder
                    )
                    seconds[name].append(json.loads(printed.splitlines()[-1])["seconds"])
            wheel, source = (statistics.median(seconds[name]) for name in builds)
            verdict = "met" if wheel <= TARGET * source else "MISSED"
            figures = f"{wheel:>12.3f}{source:>12.3f}{wheel / source:>8.2f}{TARGET:>9}"
            print(f"{workload:<24}{figures}  {verdict}")


if __name__ == "__main__":
    main(sys.argv[1:] or ["individual", "realistic"])
