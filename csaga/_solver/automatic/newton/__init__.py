"""Proximal Newton steps on the working set. step.py has the algorithm."""
