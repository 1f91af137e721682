"""The losses of own_losses.c, compiled when first needed."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from scipy import LowLevelCallable

_POINTER = ctypes.POINTER(ctypes.c_double)
PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_double, _POINTER, _POINTER, ctypes.c_void_p)


@functools.cache
def _library():
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_suffix(".c")
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", f"{folder}/own.so", "-lm"], check=True)
        return ctypes.CDLL(f"{folder}/own.so")


def own(name, parameter=0.0):
    function = PROTOTYPE(({"gamma": "gamma_deviance"}.get(name, name), _library()))
    return LowLevelCallable(function, ctypes.cast(ctypes.pointer(ctypes.c_double(parameter)), ctypes.c_void_p))
