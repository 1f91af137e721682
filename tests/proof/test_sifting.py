"""With many classes a proof keeps a summary of the gradient, which bounds as the whole one does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy

import csaga
from csaga._model.evaluation import evaluate
from csaga._proof import sifting
from csaga._proof.certificate import dual_value, lower_bound
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_data, prepare_problem
from csaga.datasets import make_text_classification

K = 33
X, Y = make_text_classification(900, 400, n_classes=K, words_per_row=20)
FACTORS, L1 = 1.0 + np.arange(400) % 3, {"alpha": 1e-3, "l1_ratio": 1}


@pytest.mark.parametrize("kept", [10**6, 40])
@pytest.mark.parametrize("extra", [{}, {"l1_ratio": 0.5}, {"positive": True}, {"penalty_factor": FACTORS}])
def test_a_sifted_gradient_bounds_as_the_whole_one_does(kept, extra, monkeypatch):
    for name, value in {"_BLOCK": 50 * K, "_ALWAYS_KEPT": kept, "_KEPT_FOR_A_WEIGHT": 0}.items():
        monkeypatch.setattr(sifting, name, value)
    options = Options(order="cyclic", step_size=1, **L1 | extra)
    problem, near = (
        prepare_problem(options, prepare_data(options, X), Y),
        csaga.solve(X, Y, tol=0, max_iter=6, **L1 | extra),
    )
    at = evaluate(problem, np.vstack([near.coef.T, near.intercept]))
    bound = lower_bound(problem, at.sparse_point, at.derivatives)
    sifted, dual = bound.gradient, bound.dual.parts[0]

    gradient = X.T @ dual / 900
    scores = (-gradient if "positive" in extra else np.abs(gradient)) / np.c_[extra.get("penalty_factor", 1.0)]
    assert 0 < len(sifted.entries) <= min(kept, scores.size / 4)
    assert_allclose(sifted.scores, scores.ravel()[sifted.entries], rtol=1e-10)
    assert np.delete(scores, sifted.entries).max() <= sifted.floor * (1 + 1e-10) <= sifted.scores.min() * (1 + 1e-9)
    assert sifting.largest_kkt_score(problem, bound.dual) == pytest.approx(scores.max(), rel=1e-10)

    for alpha in (1e-3, 9e-4, 1e-5):  # the last is far below what was kept
        other = prepare_problem(Options(order="cyclic", step_size=1, **L1 | extra | {"alpha": alpha}), problem.data, Y)
        whole = dual_value(other, bound.dual, np.vstack([gradient, np.zeros(K)])).value
        if "l1_ratio" not in extra or sifted.floor <= other.penalty.l1:
            assert bound.on(other).value == pytest.approx(whole, rel=1e-10)
        else:
            scaled = dual * other.penalty.l1 / scores.max() + np.eye(K)[Y.astype(int)]
            assert bound.on(other).value == pytest.approx(-xlogy(scaled, scaled).sum() / 900, rel=1e-10)


def test_a_ridge_is_proved_from_its_sum_of_squares(mode, monkeypatch):
    whole = csaga.solve_path(X, Y, [1e-2, 1e-3], **mode)
    monkeypatch.setattr(sifting, "_BLOCK", 100)
    for found, expected in zip(csaga.solve_path(X, Y, [1e-2, 1e-3], **mode), whole, strict=True):
        assert_allclose(found.history["gap"], expected.history["gap"], rtol=1e-6)
