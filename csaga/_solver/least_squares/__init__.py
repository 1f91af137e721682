"""Ridge regressions on one X, which share its Gram matrix and a factorisation of it."""
