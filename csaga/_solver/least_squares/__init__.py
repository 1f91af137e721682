"""Ridge regressions of many targets on one X, which share a factorisation."""
