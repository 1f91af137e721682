"""An example of using csaga from Cython."""

from cython_consumer._fits import LinearFit, centroid, tuned_fit

__all__ = ["LinearFit", "centroid", "tuned_fit"]
