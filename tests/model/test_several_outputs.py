"""Several outputs do not mean softmax: a loss that is summed over them fits as the outputs would apart."""

import numpy as np
import phases
import pytest
from numpy.testing import assert_allclose
from reference import make_problem as make_data

import csaga
from csaga._model.losses.summed import Summed
from csaga._model.problem import make_problem
from csaga._solver.fit import fit
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_data, prepare_penalty

X, FIRST = make_data("squared_error", n=300, d=40)
RANDOM = np.random.default_rng(0)
Y = np.column_stack([FIRST, X @ RANDOM.normal(size=(40, 2)) + RANDOM.normal(size=(300, 2)) + [3, -1]])
WEIGHT = RANDOM.integers(0, 3, 300)


@pytest.mark.parametrize("loss", ["squared_error", "huber"])
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("phase", [phases.epochs_alone, phases.newton_steps_alone])
@pytest.mark.parametrize("weight", [None, WEIGHT], ids=["plain", "weighted"])
def test_a_summed_loss_fits_as_its_outputs_do_apart(loss, l1_ratio, phase, weight, mode, monkeypatch):
    given = {"loss": loss, "alpha": 0.02, "l1_ratio": l1_ratio, "tol": 1e-9, **mode}
    apart = [csaga.solve(X, y, sample_weight=weight, **given) for y in Y.T]

    phase(monkeypatch)
    options = Options(**given)
    data = prepare_data(options, X, weight)
    summed = Summed.of(options.loss_object, 3)
    targets = data.shards.like(np.column_stack([data.per_row("y", y).whole for y in Y.T]))
    together = fit(make_problem(data, targets, None, summed, prepare_penalty(options, 40)), options).result

    assert together.converged and together.objective == pytest.approx(sum(each.objective for each in apart), rel=1e-8)
    assert_allclose(together.coef, [each.coef for each in apart], atol=1e-3)
