"""Check, without running them, that the files in dist/ are what their names promise."""

import re
import sys
import tarfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import lief
from platforms import CHECKOUT, DIST, OLDEST_PYTHON, Platform, chosen, run, wheel_of

lief.logging.disable()  # It complains of a table that zig leaves empty.

KERNELS = sorted(source.stem for source in CHECKOUT.glob("hesimstats/_kernels/*.pyx"))
# What every installation of Python on Windows 10 or macOS has.
SYSTEM_LIBRARY = re.compile(
    r"python3\.dll|KERNEL32\.dll|api-ms-win-crt-.*\.dll|/usr/lib/libSystem\.B\.dylib"
)
METADATA = ["METADATA", "RECORD", "WHEEL", "top_level.txt", "licenses/LICENSE"]


def sources() -> dict[str, bytes]:
    """Return the package's files in the checkout, by their paths."""
    listing = ["git", "ls-files", "--cached", "--others", "--exclude-standard"]
    paths = run([*listing, "hesimstats", "datasets"], cwd=CHECKOUT).splitlines()
    return {path: (CHECKOUT / path).read_bytes() for path in paths}


def sdist_faults() -> Iterator[str]:
    """Yield each source that the sdist, and so every wheel, does not have as it is now."""
    for sdist in DIST.glob("hesimstats-*.tar.gz"):
        run([sys.executable, "-m", "twine", "check", "--strict", sdist])
        with tarfile.open(sdist) as archive:
            files = {
                member.name.partition("/")[2]: archive.extractfile(member) for member in archive
            }
            packed = {path: file.read() for path, file in files.items() if file}
        for path, content in sources().items():
            if packed.get(path) != content:
                yield f"{path} is missing or has changed since `make wheels`"


def wheel_faults(platform: Platform) -> Iterator[str]:
    """Yield what is wrong with a wheel's list of files, or with one of its kernels."""
    wheel = wheel_of(platform)
    run([sys.executable, "-m", "twine", "check", "--strict", wheel])
    run(
        [
            sys.executable,
            "-m",
            "abi3audit",
            "--strict",
            "--assume-minimum-abi3",
            OLDEST_PYTHON,
            wheel,
        ]
    )
    if platform.system == "linux":
        yield from _glibc_faults(platform, wheel)

    suffix = ".pyd" if platform.system == "windows" else ".abi3.so"
    kernels = {name: f"hesimstats/_kernels/{name}{suffix}" for name in KERNELS}
    expected = set(kernels.values())
    metadata = [*METADATA, *(f"licenses/{name}" for name in platform.notices)]
    expected |= {f"{wheel.name.partition('-cp')[0]}.dist-info/{name}" for name in metadata}
    for path in sources():
        if not path.endswith((".pyx", ".pxd", ".h")):
            expected.add(re.sub("^datasets/", "hesimstats/datasets/", path))
    with zipfile.ZipFile(wheel) as archive:
        found = set(archive.namelist())
        yield from (f"{path} is missing" for path in sorted(expected - found))
        yield from (f"{path} is a stray file" for path in sorted(found - expected))
        for name, path in kernels.items():
            if path in found and platform.system != "linux":
                faults = _kernel_faults(platform, name, lief.parse(archive.read(path)))
                yield from (f"{path} {fault}" for fault in faults)


def _glibc_faults(platform: Platform, wheel: Path) -> Iterator[str]:
    shown = " ".join(run([sys.executable, "-m", "auditwheel", "show", wheel]).split())
    processor = platform.name.partition("-")[2]
    needed = re.search(rf'following platform tag: "manylinux_2_(\d+)_{processor}"', shown)
    if not needed or int(needed[1]) > int(platform.tag.split("_")[2]):
        yield f"auditwheel does not allow its tag: {shown}"


def _kernel_faults(platform: Platform, name: str, binary: lief.Binary) -> Iterator[str]:
    processor = "ARM64" if platform.name.endswith("arm64") else "X86_64"
    if binary.abstract.header.architecture.name != processor:
        yield f"is not for {processor}"
    if f"PyInit_{name}" not in [
        function.name.lstrip("_") for function in binary.exported_functions
    ]:
        yield f"does not export PyInit_{name}"
    libraries = binary.abstract.libraries
    if isinstance(binary, lief.MachO.Binary):
        # A library lists itself among those that it loads.
        libraries = [x.name for x in binary.libraries if x.command.name != "ID_DYLIB"]
        oldest = binary.build_version.minos[:2]
        if not platform.tag.startswith("macosx_{}_{}_".format(*oldest)):
            yield "needs macOS {}.{}".format(*oldest)
        if processor == "ARM64" and not binary.has_code_signature:
            yield "is not signed, so Apple's processors will not load it"
    for library in libraries:
        if not SYSTEM_LIBRARY.fullmatch(library):
            yield f"needs {library}"


def main(platforms: list[Platform]) -> None:
    """Stop at the first file with faults."""
    if faults := list(sdist_faults()):
        sys.exit("The sdist is faulty:\n" + "\n".join(faults))
    for platform in platforms:
        if faults := list(wheel_faults(platform)):
            sys.exit(f"{wheel_of(platform).name} is faulty:\n" + "\n".join(faults))
        print(f"Inspected {wheel_of(platform).name}", flush=True)


if __name__ == "__main__":
    main(chosen(sys.argv[1:]))
