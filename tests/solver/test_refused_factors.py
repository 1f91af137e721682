"""A Newton step whose matrix the system refuses iterates instead."""

import numpy as np
import pytest

import csaga
from csaga._solver.automatic.newton import gram, woodbury


@pytest.mark.parametrize(
    ("shape", "l1_ratio", "name"), [((300, 30), 0, "cholesky"), ((300, 30), 1, "cholesky"), ((30, 600), 0, "woodbury")]
)
def test_the_fit_proves_the_same_answer(shape, name, l1_ratio, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape) + rng.normal(size=(shape[0], 1))
    y = np.sign(X[:, 0] - X[:, 1] + rng.normal(size=len(X)))
    options = {"alpha": 1e-3, "l1_ratio": l1_ratio, "tol": 1e-9}
    roomy, refusals = csaga.solve(X, y, **options), []
    assert name in roomy.trace["solver"]

    def refuse(*_):
        refusals.append(name)
        raise MemoryError

    monkeypatch.setattr(gram, "_mean", refuse)
    monkeypatch.setattr(woodbury.Woodbury, "prepared", refuse)
    cramped = csaga.solve(X, y, **options)
    assert cramped.converged and cramped.objective == pytest.approx(roomy.objective, rel=2e-9)
    assert len(refusals) == 1
