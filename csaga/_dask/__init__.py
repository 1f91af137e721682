"""A Dask cluster as a store. No other folder imports Dask, and this one only once it is given a Dask array."""

from typing import Any


def is_dask(value: Any) -> bool:
    """Whether it is a Dask collection. An xarray has this method whatever it holds, and may answer None."""
    return hasattr(value, "__dask_graph__") and value.__dask_graph__() is not None
