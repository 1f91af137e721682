"""Incremental fits: a quadratic stands in for the earlier rows, and each batch is solved beside it.

This is the Laplace update of Chapelle, Manavoglu and Rosales (2014), with centred columns and any elastic net.
"""
