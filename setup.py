"""Build the Cython kernels. Everything else is declared in pyproject.toml."""

import os
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

KERNELS = Path("hesimstats/_kernels")
DIRECTIVES = {"language_level": 3, "boundscheck": False, "wraparound": False, "cdivision": True}

# No -march=native and no -ffast-math: one wheel runs anywhere, and infinities keep their meaning.
# The two -fno flags change no value; they let loops with selects and square roots vectorise.
# Fused multiply-adds are explicit, so a value has the same bits in a vector loop and in its tail.
GCC_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off"]

# With the limited API, one wheel serves Python 3.11 and all later. Free-threaded Pythons lack it.
IS_LIMITED = not sysconfig.get_config_var("Py_GIL_DISABLED")


class BuildKernels(build_ext):
    """Translate the kernels only when they are built, and pass each compiler the flags it knows."""

    def build_extensions(self) -> None:
        """Translate to C, then compile on every core."""
        self.parallel = self.parallel or os.cpu_count()
        flags = ["/O2"] if self.compiler.compiler_type == "msvc" else GCC_FLAGS
        in_c = cythonize(
            self.extensions,
            build_dir="build/cython",
            compiler_directives=DIRECTIVES,
            cache="CYTHON_CACHE_DIR" in os.environ,
        )
        for extension, translated in zip(self.extensions, in_c, strict=True):
            extension.sources, extension.depends = translated.sources, translated.depends
            extension.extra_compile_args = flags
        super().build_extensions()

        # Python would import a kernel left by a build for its own version in place of the new one.
        if IS_LIMITED:
            for folder in (KERNELS, self.build_lib / KERNELS):
                for outdated in folder.glob("*" + sysconfig.get_config_var("EXT_SUFFIX")):
                    outdated.unlink()

    def get_ext_filename(self, fullname: str) -> str:
        """Name a kernel as Windows does, when it is built for Windows on another system."""
        filename = super().get_ext_filename(fullname)
        if sysconfig.get_platform().startswith("win"):
            return filename.replace(".abi3.so", ".pyd")
        return filename


extensions = [
    Extension(
        f"hesimstats._kernels.{source.stem}",
        [source.as_posix()],
        include_dirs=[KERNELS.as_posix()],
        depends=[header.as_posix() for header in sorted(KERNELS.glob("*.h"))],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if IS_LIMITED else [],
        py_limited_api=IS_LIMITED,
    )
    for source in sorted(KERNELS.glob("*.pyx"))
]

setup(
    packages=[*find_packages(include=["hesimstats*"]), "hesimstats.datasets"],
    package_dir={"hesimstats": "hesimstats", "hesimstats.datasets": "datasets"},
    ext_modules=extensions,
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if IS_LIMITED else {},
)
