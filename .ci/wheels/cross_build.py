"""Write the sdist into dist/, and from it a wheel for each platform named, or for all.

setup.py does the building. It is told by the environment to compile with `zig cc`, which carries
every system's C library, and to use the headers of the platform's own Python.
"""

import os
import shlex
import shutil
import sys
from pathlib import Path

import ziglang
from platforms import CHECKOUT, DIST, NOTICES, OLDEST_PYTHON, WORK, Platform, chosen, fetched, run

BUILD = [sys.executable, "-m", "build", "--no-isolation", "--outdir", str(DIST)]


def unpacked_sdist() -> Path:
    """Build the sdist, and return its folder. Its path is always the same, for zig's cache."""
    # setuptools would add the files that an earlier build listed here.
    (CHECKOUT / "hesimstats.egg-info" / "SOURCES.txt").unlink(missing_ok=True)
    run([*BUILD, "--sdist", CHECKOUT])
    [sdist] = DIST.glob("hesimstats-*.tar.gz")
    source = WORK / "source"
    shutil.rmtree(source, ignore_errors=True)
    source.mkdir(parents=True)
    run(["tar", "--extract", "--strip-components=1", "--file", sdist], cwd=source)
    return source


def toolchain(platform: Platform) -> dict[str, str]:
    """Return the environment variables that turn setup.py to a platform."""
    home = fetched(platform, "python", OLDEST_PYTHON)
    compiler = [sys.executable, "-m", "ziglang", "cc", "-target", platform.zig]
    compiling, linking = ["-DNDEBUG"], ["-shared", "-s", "-O3"]
    if platform.system == "windows":
        # Python's header sees 64 bits only under Microsoft's compiler, unless it is told.
        compiling += [f"-I{home}/include", "-DMS_WIN64"]
        linking += [f"{home}/libs/python3.lib"]
        linking += [f"-Wl,--out-implib,{WORK}/unused.lib"]  # Or it would be packed in the wheel.
    else:
        compiling += [f"-I{home}/include/python{OLDEST_PYTHON}"]
    if platform.system == "macos":
        linking += ["-undefined", "dynamic_lookup"]
    return {
        "CC": shlex.join(compiler),
        "CFLAGS": shlex.join(compiling),
        "LDSHARED": shlex.join([*compiler, *linking]),
        "CPPFLAGS": "",
        "LDFLAGS": "",
        "_PYTHON_HOST_PLATFORM": platform.python,
        "CYTHON_CACHE_DIR": str(WORK / "cython"),
        "ZIG_GLOBAL_CACHE_DIR": str(WORK / "zig"),
        "ZIG_LOCAL_CACHE_DIR": str(WORK / "zig"),
    }


def place_notices(platform: Platform, source: Path) -> None:
    """Leave beside our licence those that this platform's wheel must carry, and no others."""
    for name, path in NOTICES.items():
        if name in platform.notices:
            shutil.copyfile(Path(ziglang.__file__).parent / path, source / name)
        else:
            (source / name).unlink(missing_ok=True)


def main(platforms: list[Platform]) -> None:
    """Build in one folder, so that the kernels are translated to C once."""
    toolchains = {platform: toolchain(platform) for platform in platforms}
    # A wheel of older code must not be taken for one of this build.
    for outdated in DIST.glob("hesimstats-*"):
        outdated.unlink()
    source = unpacked_sdist()
    for platform, variables in toolchains.items():
        print(f"Building for {platform.name}", flush=True)
        place_notices(platform, source)
        run([*BUILD, "--wheel", source], env=os.environ | variables)


if __name__ == "__main__":
    main(chosen(sys.argv[1:]))
