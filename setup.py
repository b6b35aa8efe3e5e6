"""Build the Cython kernels. Everything else is declared in pyproject.toml."""

import os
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


class BuildKernels(build_ext):
    """Pass each compiler only the flags it knows."""

    def build_extensions(self) -> None:
        """Add the optimisation flags, then build on every core."""
        self.parallel = self.parallel or os.cpu_count()
        flags = ["/O2"] if self.compiler.compiler_type == "msvc" else GCC_FLAGS
        for extension in self.extensions:
            extension.extra_compile_args = flags
        super().build_extensions()


extensions = [
    Extension(
        f"hesimstats._kernels.{source.stem}",
        [source.as_posix()],
        include_dirs=[KERNELS.as_posix()],
        depends=[header.as_posix() for header in sorted(KERNELS.glob("*.h"))],
    )
    for source in sorted(KERNELS.glob("*.pyx"))
]

setup(
    packages=[*find_packages(include=["hesimstats*"]), "hesimstats.datasets"],
    package_dir={"hesimstats": "hesimstats", "hesimstats.datasets": "datasets"},
    ext_modules=cythonize(extensions, build_dir="build/cython", compiler_directives=DIRECTIVES),
    cmdclass={"build_ext": BuildKernels},
)
