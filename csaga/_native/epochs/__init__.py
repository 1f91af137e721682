"""Kernels of the automatic mode's epochs."""
