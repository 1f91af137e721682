"""Kernels of Newton steps."""
