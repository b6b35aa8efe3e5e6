"""The platforms that get a wheel, and a Python for each."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

CHECKOUT = Path(__file__).resolve().parents[2]
DIST = CHECKOUT / "dist"
# Outside the checkout, and kept between runs. It is safe to delete.
WORK = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hesimstats-wheels"
OLDEST_PYTHON, NEWEST_PYTHON = "3.11", "3.15"
# For Windows, zig links runtime code into each kernel: mingw-w64's, and its own, whose mathematics
# is ported from musl. These are their notices, by name in the wheel and by path in zig's folder.
NOTICES = {
    "LICENSE.zig": "LICENSE",
    "LICENSE.mingw-w64": "lib/libc/mingw/COPYING",
    "LICENSE.musl": "lib/libc/musl/COPYRIGHT",
}


class Platform(NamedTuple):
    """A system and a processor, by the name that each tool has for them."""

    name: str
    python: str  # It states the oldest system, which must be the one that `zig` targets.
    zig: str
    conda: str

    @property
    def tag(self) -> str:
        """Return the end of the wheel's name."""
        return self.python.replace("-", "_").replace(".", "_")

    @property
    def system(self) -> str:
        """Return linux, windows or macos."""
        return self.name.partition("-")[0]

    @property
    def notices(self) -> list[str]:
        """Return the licences that the wheel carries besides ours."""
        return list(NOTICES) if self.system == "windows" else []


PLATFORMS = [
    Platform("linux-x86_64", "manylinux_2_17_x86_64", "x86_64-linux-gnu.2.17", "linux-64"),
    Platform("linux-aarch64", "manylinux_2_17_aarch64", "aarch64-linux-gnu.2.17", "linux-aarch64"),
    Platform("windows-x86_64", "win-amd64", "x86_64-windows-gnu", "win-64"),
    Platform("macos-x86_64", "macosx-11.0-x86_64", "x86_64-macos.11.0", "osx-64"),
    Platform("macos-arm64", "macosx-11.0-arm64", "aarch64-macos.11.0", "osx-arm64"),
]


def chosen(names: list[str]) -> list[Platform]:
    """Return the platforms of these names, or all of them if none is named."""
    known = [platform.name for platform in PLATFORMS]
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"Unknown platform {', '.join(unknown)}. The choices are: {', '.join(known)}.")
    return [platform for platform in PLATFORMS if platform.name in names or not names]


def wheel_of(platform: Platform) -> Path:
    """Return the wheel in dist/."""
    found = list(DIST.glob(f"hesimstats-*-cp311-abi3-{platform.tag}.whl"))
    if len(found) != 1:
        sys.exit(f"dist/ has {len(found)} wheels for {platform.name}. Run `make wheels` first.")
    return found[0]


def require(program: str, remedy: str) -> str:
    """Return where a program is, or stop and say how to get it."""
    return shutil.which(program) or sys.exit(f"{program} is not on the PATH. {remedy}")


def run(command: Iterable[str | Path], **options: Any) -> str:
    """Return what a command prints. If it fails, show all of that, and stop."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, errors="replace", **options)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}\nThis failed: {shlex.join(words)}")
    return done.stdout


def fetched(platform: Platform, package: str, version: str) -> Path:
    """Return the folder of a package for a platform, which is fetched from conda-forge once."""
    folder = WORK / f"{package}s" / f"{platform.name}-{version}"
    if not (folder / "fetched").exists():
        micromamba = require(
            "micromamba",
            "It fetches each platform's Python. Install it as https://mamba.readthedocs.io says.",
        )
        print(f"Fetching {package} {version} for {platform.name}", flush=True)
        shutil.rmtree(folder, ignore_errors=True)
        where = ["--root-prefix", str(WORK / "mamba"), "--prefix", str(folder)]
        what = ["--override-channels", "--channel", "conda-forge", "--platform", platform.conda]
        run([micromamba, "create", "--yes", *where, *what, f"{package}={version}"])
        if platform.system == "windows":  # Its pip is put here, which Wine could take for Lib.
            shutil.rmtree(folder / "lib", ignore_errors=True)
        (folder / "fetched").touch()
    return folder
