"""Comparisons with other packages. Run each from the repository root: python -m benchmarks.race."""
