"""Fast, certified sparse linear models with cyclic SAGA."""

import sys as _sys
from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING, Any

if _find_spec("csaga._kernels") is None:
    raise ImportError(
        f"csaga's compiled modules are missing from {__path__[0]}. If that is a source checkout, it hides any "
        "installed copy: run Python from another folder, or build here with `pip install -e .`"
    )

from csaga import datasets, theory
from csaga._paper.finite_sum import minimize_finite_sum
from csaga._solver.result import Result
from csaga._solver.solve import solve, solve_path

if TYPE_CHECKING:
    from csaga import compare, cython_api
    from csaga import dask as dask
    from csaga._estimators.model_file import load_model, save_model
    from csaga._estimators.onnx import register_onnx_converters
    from csaga._estimators.public import (
        CSAGAClassifier,
        CSAGARegressor,
        SAGAClassifier,
        SAGAClassifierCV,
        SAGARegressor,
        SAGARegressorCV,
    )
    from csaga._io.libsvm import load_libsvm
    from csaga._io.pack import load_packed, pack_libsvm
    from csaga._plots.alphas import plot_path, plot_search
    from csaga._tables.encoder import TableEncoder as TableEncoder

__version__ = "0.5.0"
__all__ = [
    "CSAGAClassifier",
    "CSAGARegressor",
    "Result",
    "SAGAClassifier",
    "SAGAClassifierCV",
    "SAGARegressor",
    "SAGARegressorCV",
    "compare",
    "cython_api",
    "datasets",
    "load_libsvm",
    "load_model",
    "load_packed",
    "minimize_finite_sum",
    "pack_libsvm",
    "plot_path",
    "plot_search",
    "register_onnx_converters",
    "save_model",
    "solve",
    "solve_path",
    "theory",
]

# Pickles of version 0.1 name these modules.
for _old, _new in {"_result": "_solver.result", "_finite_sum": "_paper.finite_sum"}.items():
    _sys.modules[f"csaga.{_old}"] = _sys.modules[f"csaga.{_new}"]

# Loaded on first use: scikit-learn alone takes longer to import than most fits take.
_LAZY = {
    **dict.fromkeys([name for name in __all__ if "SAGA" in name], "_estimators.public"),
    **dict.fromkeys(["load_model", "save_model"], "_estimators.model_file"),
    "register_onnx_converters": "_estimators.onnx",
    "load_libsvm": "_io.libsvm",
    "TableEncoder": "_tables.encoder",  # not in __all__, since `import *` must work without its extra
    **dict.fromkeys(["load_packed", "pack_libsvm"], "_io.pack"),
    **dict.fromkeys(["plot_path", "plot_search"], "_plots.alphas"),
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(_import_module(f"csaga.{_LAZY[name]}"), name)
    if name in __all__ or name == "dask":  # `from csaga import *` must not hide the real dask
        return _import_module(f"csaga.{name}")
    raise AttributeError(f"module 'csaga' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
