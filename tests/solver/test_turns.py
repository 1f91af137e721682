"""Epochs and Newton steps take turns by measured progress. Work here is counted, never timed."""

import itertools

import numpy as np
import phases
import pytest
import scipy.sparse as sp
from reference import make_problem, objective, optimum
from sklearn.exceptions import ConvergenceWarning

import csaga
from csaga._solver.automatic import costs
from csaga._solver.automatic.epochs.random_order import RandomOrder
from csaga._solver.automatic.epochs.rounds import Rounds
from csaga._solver.automatic.epochs.step import Epochs
from csaga._solver.automatic.newton.cg import Iterative
from csaga._solver.automatic.newton.step import Newton
from csaga._solver.automatic.schedule import Phase, Reason, Schedule
from csaga.datasets import make_text_classification


def crossed_fields(n_rows=12_000, levels=(12, 31, 7, 24, 16, 100, 40)):
    """One-hot fields and all their pairs, as in click data: wide, collinear, and hard for conjugate gradients."""
    rng = np.random.default_rng(0)
    fields = [(count * rng.random(n_rows) ** 2).astype(int) for count in levels]
    fields += [first * 100 + second for first, second in itertools.combinations(fields, 2)]
    codes = np.column_stack([np.unique(field, return_inverse=True)[1] for field in fields])
    codes += np.append(0, np.cumsum(codes.max(axis=0) + 1))[:-1]
    X = sp.csr_array((np.ones(codes.size), codes.ravel(), np.arange(0, codes.size + 1, len(fields))))
    margins = X @ (rng.normal(size=X.shape[1]) * (rng.random(X.shape[1]) < 0.3)) / 2
    return X, np.sign(margins - margins.mean() + rng.logistic(size=n_rows))


@pytest.fixture
def passes(monkeypatch):
    """Counts epochs and Hessian products, which each read the working set once or twice, apart from the solver's own
    accounts."""
    counts, step, charge = {"epochs": 0, "products": 0}, Epochs.step, Iterative._charge

    def counted(name, count):
        counts[name] += count

    monkeypatch.setattr(Epochs, "step", lambda *given: counted("epochs", 1) or step(*given))
    monkeypatch.setattr(Iterative, "_charge", lambda self, count: counted("products", count) or charge(self, count))
    return counts


@pytest.mark.parametrize(("cost", "l1_ratio"), [(1, 1), (1, 0.5), (10, 0)])
@pytest.mark.mostly_slow
def test_crossed_fields_need_little_more_than_epochs_alone(cost, l1_ratio, mode, passes, monkeypatch):
    X, y = crossed_fields()

    def work():
        passes.update(epochs=0, products=0)
        assert csaga.solve(X, y, alpha=1 / (cost * len(y)), l1_ratio=l1_ratio, **mode).converged
        return passes["epochs"] * (1 if mode["order"] == "reshuffle" else 2) + passes["products"]

    chosen = work()
    phases.epochs_alone(monkeypatch)
    assert chosen <= 1.6 * work()


@pytest.fixture
def useless_newton_steps(monkeypatch):
    def overflow(*_):
        raise FloatingPointError

    monkeypatch.setattr(Newton, "_make_move", overflow)


def test_newton_steps_that_gain_nothing_give_the_fit_back(mode, useless_newton_steps, monkeypatch):
    X, y = make_text_classification(1500, 300, words_per_row=25)
    problem = {"alpha": 3e-6, "l1_ratio": 0.5}
    monkeypatch.setattr(costs, "gram", lambda *_: 1e5)  # so that they look the cheaper
    result = csaga.solve(X, y, **problem, **{**mode, "tol": 1e-9})
    stages = result.trace["stage"]
    assert 0 < np.count_nonzero(stages == "newton") < len(stages) / 3 and stages[-1] == "epoch"
    assert result.objective == pytest.approx(optimum(X, y, "log_loss", **problem), rel=1e-8)


def test_epochs_take_over_with_the_best_table_so_far(useless_newton_steps, monkeypatch):
    X, y = make_text_classification(1500, 300, words_per_row=25)
    signals, epoch = [], RandomOrder.epoch

    def after_15_epochs(schedule, _):
        return Reason.TRIAL if schedule.turn.reason is Reason.START and len(signals) == 15 else None

    monkeypatch.setattr(
        RandomOrder, "epoch", lambda self, number: (epoch(self, number), signals.append(self.signal))[0]
    )
    monkeypatch.setattr(Schedule, "reason_to_switch", after_15_epochs)
    trace = csaga.solve(X, y, alpha=1e-5, order="reshuffle", tol=1e-12).trace
    assert trace["reason"][trace["reason"] != ""].tolist() == ["start", "trial", "stalled"]
    assert signals[15] < 3 * signals[14] < signals[0] / 100


def test_a_fit_stalls_only_if_neither_phase_gains_and_then_does_not_blame_rounding(useless_newton_steps, monkeypatch):
    X, y = make_problem("log_loss")
    assert csaga.solve(X, y, alpha=0.01).converged
    monkeypatch.setattr(Rounds, "epoch", lambda *_: 0)
    with pytest.warns(ConvergenceWarning, match="Neither epochs nor Newton steps") as caught:
        assert csaga.solve(X, y, alpha=0.01).n_iter < 20
    assert "ounding" not in str(caught[0].message)


@pytest.mark.parametrize("loss", ["log_loss", "hinge"])
def test_any_switch_keeps_the_answer_right(loss, mode, monkeypatch):
    X, y = make_text_classification(600, 500, words_per_row=25)
    problem = {"loss": loss, "l1_ratio": 0.5, **mode}
    expected = csaga.solve_path(X, y, [3e-3, 2e-3, 1e-3], **problem)
    turns = {Phase.EPOCHS: 4, Phase.NEWTON: 2 if loss != "hinge" else 12}

    def often(schedule, _):
        return Reason.TRIAL if schedule.turn.n_iterations >= turns[schedule.turn.phase] else None

    monkeypatch.setattr(Schedule, "reason_to_switch", often)
    path = csaga.solve_path(X, y, [3e-3, 2e-3, 1e-3], **problem)
    assert [each.objective for each in path] == pytest.approx([each.objective for each in expected], rel=2e-6)
    assert sum(np.count_nonzero(each.trace["reason"] == "trial") for each in path) >= 3


def documents(seed, n_rows=500, n_words=3000, n_classes=10):
    """Raw counts, whose words come in bursts, and a few long documents."""
    rng = np.random.default_rng(seed)
    y = rng.integers(n_classes, size=n_rows)
    topics = np.exp(1.2 * rng.normal(size=(n_classes, n_words))) / (np.arange(n_words) + 5)
    lengths = np.ceil(np.exp(rng.normal(3.5, 1.3, n_rows))).astype(int)
    shares = rng.gamma(60 * topics[y] / topics[y].sum(axis=1, keepdims=True) + 1e-9)
    return sp.csr_array(rng.multinomial(lengths, shares / shares.sum(axis=1, keepdims=True)).astype(float)), y


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_multinomial_l1_on_raw_counts(seed, mode):
    X, y = documents(seed)
    result = csaga.solve(X, y, alpha=1e-3, l1_ratio=1, **{**mode, "tol": 1e-4})
    value = objective(X, y, result.coef, result.intercept, "multinomial", 1e-3, 1)
    assert 1 - optimum(X, y, "multinomial", 1e-3, 1, start=result, max_iter=50) / value <= result.gap <= 1e-4


@pytest.mark.parametrize("seed", [8, 9])
def test_a_poisson_path_with_heavy_tailed_counts(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, 2000))
    y = rng.poisson(np.exp(X[:, :3] @ [4, 2.4, -1.6]))
    path = csaga.solve_path(X, y, loss="poisson", l1_ratio=1)
    cold = csaga.solve(X, y, loss="poisson", l1_ratio=1, alpha=path[-1].alpha, tol=1e-8)
    assert all(result.converged for result in path) and path[-1].objective == pytest.approx(cold.objective, rel=1e-4)
