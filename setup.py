"""Compiles the Cython modules. CSAGA_SANITIZE=1 adds bounds checks and AddressSanitizer; CFLAGS=-O0 is honoured."""

import os
from glob import glob
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SANITIZE = os.environ.get("CSAGA_SANITIZE") == "1"
BUILD = "build/sanitize" if SANITIZE else "build/release"


class BuildExtensions(build_ext):
    def build_extensions(self) -> None:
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
            Extension(f"csaga.{path.stem}", [path.as_posix()], include_dirs=["csaga"], depends=glob("csaga/*.h"))
            for path in sorted(Path("csaga").glob("*.pyx"))
        ],
        build_dir=BUILD,
        compiler_directives={
            "language_level": 3,
            "boundscheck": SANITIZE,
            "initializedcheck": SANITIZE,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    cmdclass={"build_ext": BuildExtensions},
    options={"build": {"build_base": BUILD}, "build_ext": {"parallel": os.cpu_count()}},
)
