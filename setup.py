"""Compiles the Cython modules. CSAGA_SANITIZE=1 adds AddressSanitizer; CFLAGS=-O0 is honoured."""

import os
import re
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SANITIZE = os.environ.get("CSAGA_SANITIZE") == "1"
HEADERS = sorted(path.as_posix() for path in Path("csaga").rglob("*.h"))
SHARED = "csaga/_native/core"  # any other header lies beside the module that includes it
BUILD = "build/sanitize" if SANITIZE else "build/release"
COMPILER = re.sub(r"\W+", "-", os.environ.get("CC", "default"))


class BuildExtensions(build_ext):
    def build_extensions(self) -> None:
        self.parallel = os.cpu_count()
        self.extensions.sort(key=lambda extension: -os.path.getsize(extension.sources[0]))  # so the cores end together
        if self.compiler.compiler_type != "msvc":
            # -fopenmp-simd honours `omp simd` pragmas and links no OpenMP runtime.
            flags = ["-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]
            sanitizer = ["-fsanitize=address", "-fno-omit-frame-pointer"] if SANITIZE else []
            if "-O0" not in os.environ.get("CFLAGS", "").split():
                flags += ["-O1", "-g"] if SANITIZE else ["-O3", "-g0"]
            for extension in self.extensions:
                extension.extra_compile_args = flags + sanitizer
                extension.extra_link_args = sanitizer
        super().build_extensions()


setup(
    ext_modules=cythonize(
        [
            Extension(".".join(path.with_suffix("").parts), [path.as_posix()], [SHARED], depends=HEADERS)
            for path in sorted(Path("csaga").rglob("*.pyx"))
        ],
        nthreads=0 if sys.platform != "linux" else os.cpu_count(),  # elsewhere each worker would run this file again
        build_dir=BUILD,
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "auto_pickle": False,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    cmdclass={"build_ext": BuildExtensions},
    options={"build": {"build_base": f"{BUILD}/{COMPILER}"}},  # or another compiler's objects would count as current
)
