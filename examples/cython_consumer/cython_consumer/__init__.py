"""An example of using csaga from Cython."""

from cython_consumer._fits import LinearFit, centroid, count_fit, tuned_fit

__all__ = ["LinearFit", "centroid", "count_fit", "tuned_fit"]
