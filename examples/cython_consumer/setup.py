from Cython.Build import cythonize
from setuptools import setup

setup(ext_modules=cythonize("cython_consumer/_fits.pyx", build_dir="build"))
