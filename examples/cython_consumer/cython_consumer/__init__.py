"""An example of using csaga from Cython."""

from cython_consumer._fits import LinearFit, centroid

__all__ = ["LinearFit", "centroid"]
