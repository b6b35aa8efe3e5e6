"""A clean Python of each platform that runs on x86-64 Linux: by itself, under Wine or under qemu.

Its PATH has no compiler, and it sees none of the caller's Python settings.
"""

import os
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

from platforms import OLDEST_PYTHON, WORK, Platform, fetched, require, run, wheel_of

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
UV = Path(sys.executable).with_name("uv")
# The systems for which uv picks the dependencies' wheels.
UV_PLATFORMS = {
    "linux-x86_64": "x86_64-manylinux_2_28",
    "linux-aarch64": "aarch64-manylinux_2_28",
    "windows-x86_64": "x86_64-pc-windows-msvc",
}


class Environment(NamedTuple):
    """How to start a platform's Python, and where its packages go."""

    platform: Platform
    version: str
    python: list[str]
    variables: dict[str, str]
    packages: Path

    def __str__(self) -> str:
        return f"{self.platform.name}, Python {self.version}"

    def run(self, arguments: list[str | Path], folder: Path) -> str:
        """Return what Python prints, given some arguments in a folder."""
        return run([*self.python, *arguments], cwd=folder, env=self.variables, input="")

    def install_wheel(self) -> None:
        """Leave just the wheel and what it depends on."""
        wheel = wheel_of(self.platform)
        self._install(["--exact", "pip", str(wheel)])
        # uv is quick, but it is the platform's own pip that must accept the wheel.
        again = ["--no-index", "--no-deps", "--force-reinstall", "--no-compile", wheel.name]
        self.run(["-m", "pip", "--isolated", "install", *again], wheel.parent)

    def install_extra(self, extra: str) -> None:
        """Add the packages of one of the wheel's extras."""
        self._install([f"hesimstats[{extra}] @ {wheel_of(self.platform).as_uri()}"])

    def _install(self, arguments: list[str]) -> None:
        target = ["--python-platform", UV_PLATFORMS[self.platform.name]]
        target += ["--python-version", self.version, "--target", str(self.packages)]
        # Nothing may need a compiler. autograd-gamma has no wheel, but is plain Python.
        wheels_only = ["--only-binary", ":all:", "--no-binary", "autograd-gamma"]
        run([UV, "pip", "install", "--python", sys.executable, *target, *wheels_only, *arguments])


def environment(platform: Platform, version: str = OLDEST_PYTHON) -> Environment:
    """Set up a platform's Python, so that it can be started here."""
    home = fetched(platform, "python", version)
    variables = {"HOME": str(home), "PATH": str(home / "bin"), "LANG": "C.UTF-8", **ONE_THREAD}
    variables["MPLBACKEND"] = "Agg"  # There may be no screen, and matplotlib cannot tell in Wine.
    if platform.system == "windows":
        python, variables = _under_wine(home, variables)
        return Environment(platform, version, python, variables, home / "Lib" / "site-packages")
    program = home / "bin" / f"python{version}"
    if platform.name == "linux-aarch64":
        program = _under_qemu(platform, program)
    packages = home / "lib" / f"python{version}" / "site-packages"
    return Environment(platform, version, [str(program)], variables, packages)


def _under_wine(home: Path, variables: dict[str, str]) -> tuple[list[str], dict[str, str]]:
    """Return the command and the variables for Windows 10, with its code page of 1252."""
    wine = require("wine", "It runs the Windows wheel. On Debian: apt install wine wine64")
    prefix = WORK / "wine"
    variables = variables | {
        "PATH": os.defpath,  # For Wine's launcher. Windows programs have a PATH of their own.
        "WINEPREFIX": str(prefix),
        "WINEDEBUG": "-all",
        # Wine's own C library lacks functions that NumPy calls, so take Microsoft's, which comes
        # with Python. The others would ask to download .NET and a browser, or wait after a crash.
        "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree=;mshtml=;winedbg.exe=",
    }
    if not (prefix / "ready").exists():
        run([wine, "winecfg", "-v", "win10"], env=variables)
        (prefix / "ready").touch()
    return [wine, str(home / "python.exe")], variables


def _under_qemu(platform: Platform, python: Path) -> Path:
    """Return a script that stands for Python, also as the `sys.executable` that starts workers."""
    qemu = require("qemu-aarch64", "It runs the Arm wheel. On Debian: apt install qemu-user")
    # Debian's C library for Arm lacks the character sets that reading a Stata file needs.
    root = fetched(platform, "sysroot_linux-aarch64", "2.28") / "aarch64-conda-linux-gnu/sysroot"
    script = python.with_name("python-under-qemu")
    # A plain Armv8 processor: the least that the wheel must run on, and the quickest to emulate.
    command = [qemu, "-cpu", "cortex-a72", "-L", root, "-0", script, python]
    script.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, command))} "$@"\n')
    script.chmod(0o755)
    return script
