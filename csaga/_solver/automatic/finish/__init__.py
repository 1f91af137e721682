"""Proximal Newton steps on the working set. newton.py has the algorithm."""
