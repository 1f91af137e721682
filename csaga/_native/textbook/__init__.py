"""Kernels of the fixed-step methods that csaga/_kernels.pyx does not hold."""
