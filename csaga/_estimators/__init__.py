"""The scikit-learn estimators, and the file that stores one."""

# Pickles of version 0.1 look for the classes here.
from csaga._estimators.public import CSAGAClassifier, CSAGARegressor, SAGAClassifier, SAGARegressor

__all__ = ["CSAGAClassifier", "CSAGARegressor", "SAGAClassifier", "SAGARegressor"]
