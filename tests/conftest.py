import functools
import os
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file

QUICK_STRIDE = 11  # a prime, so that the quick cases vary each parameter, unless it has a multiple of 11 values


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = Counter()
    for item in items:
        if item.get_closest_marker("mostly_slow") and not item.get_closest_marker("slow"):
            if seen[item.function] % QUICK_STRIDE:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("CSAGA_DATA"):
        pytest.skip("CSAGA_DATA is not set; point it at a folder of LIBSVM data sets to run this test")
    return Path(os.environ["CSAGA_DATA"])


@pytest.fixture(scope="session")
def real_data(data_folder):
    @functools.cache
    def load(name):
        X, y = load_svmlight_file(data_folder / name)
        classes, numbered = np.unique(y, return_inverse=True)
        if not name.startswith(("abalone", "ames")):
            y = 2.0 * numbered - 1 if len(classes) == 2 else numbered
        return X, y

    return load


@pytest.fixture(params=[("saga", "shuffle-once"), ("auto", "reshuffle")], ids=["csaga", "auto"])
def mode(request):
    return {"method": request.param[0], "order": request.param[1], "tol": 1e-6}
