"""The compiled loops, other than the lagged updates of csaga/_kernels.pyx, and their headers."""
