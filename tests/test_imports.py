"""Every module that ships imports, with nothing but the installed package to draw on."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import hesimstats as hs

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


def test_a_clone_that_hides_the_wheel_says_so(tmp_path):
    uncompiled = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    shutil.copytree(Path(hs.__file__).parent, tmp_path / "hesimstats", ignore=uncompiled)
    # Without `site`, so that an editable installation does not lend its kernels.
    command = [sys.executable, "-S", "-c", "import hesimstats._kernels"]
    variables = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert "has not been compiled" in done.stderr
    assert "another folder" in done.stderr
