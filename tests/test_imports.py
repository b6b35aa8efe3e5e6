"""Every module that ships imports, with nothing but the installed package to draw on."""

import subprocess
import sys

IMPORT_ALL = """
import importlib, pkgutil, hesimstats, hesimstats.datasets
for package in (hesimstats, hesimstats.datasets):
    for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        print(importlib.import_module(module.name).__name__)
"""


def test_every_shipped_module_imports(tmp_path):
    # Isolated and in an empty folder, where `datasets` and `tests` are not to be found.
    command = [sys.executable, "-I", "-c", IMPORT_ALL]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    imported = done.stdout.split()
    assert {"hesimstats.datasets._generate", "hesimstats._kernels.walker"} <= set(imported)
