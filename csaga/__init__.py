"""Fast, certified sparse linear models with cyclic SAGA."""

from csaga import datasets
from csaga._result import Result
from csaga._solve import solve, solve_path

__version__ = "0.1.0"
__all__ = ["Result", "datasets", "solve", "solve_path"]
