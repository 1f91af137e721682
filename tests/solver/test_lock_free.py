"""Threads that share an epoch reach the same proved optimum, however many they are and whatever they lose."""

import gc
import itertools
import math
import weakref
from contextlib import suppress

import numpy as np
import phases
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import objective

import csaga
from csaga._model.losses.by_name import CLASSIFICATION_LOSSES, LOSSES
from csaga._native.epochs.claims import Claims
from csaga._solver import settings
from csaga._solver.automatic.epochs.lock_free import LockFree
from csaga._solver.automatic.epochs.team import Team
from csaga.datasets import make_text_classification

X, SIGNS = make_text_classification(1000, 2500, words_per_row=15)
TOPICS, CLASSES = make_text_classification(1000, 2500, words_per_row=15, n_classes=6)
AMOUNTS = np.exp(SIGNS / 2 + np.random.default_rng(0).normal(size=1000) / 2)
ALONE = {"alpha": 5e-4, "order": "reshuffle", "tol": 1e-6}
PENALTIES = {"L2": {}, "L1": {"l1_ratio": 1}, "elastic net": {"l1_ratio": 0.5}}


@pytest.fixture(autouse=True)
def shared_epochs(monkeypatch):
    """Lets any number of threads share a small problem's epochs. It lists the size of the team that ran each."""
    monkeypatch.setattr("csaga._storage.loading._SMALLEST_SHARD", 1)
    monkeypatch.setattr("csaga._storage.threads.usable_cores", lambda: 32)
    monkeypatch.setattr(settings, "LEAST_SHARED_ENTRIES", 0)
    monkeypatch.setattr(settings, "CLAIMED_STEPS", (8, 8))
    monkeypatch.setattr(settings, "SLOW_TEAM", math.inf)
    sizes, reading = [], Team.reading
    monkeypatch.setattr(Team, "reading", lambda team, *given: sizes.append(team.size) or reading(team, *given))
    return sizes


def assert_same_optimum(matrix, y, n_threads, **options):
    options = ALONE | options
    alone, shared = (
        csaga.solve(matrix, y, **options | how) for how in ({}, {"n_threads": n_threads, "lock_free": True})
    )
    assert shared.converged and shared.objective == pytest.approx(alone.objective, rel=options["tol"])
    return alone, shared


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", PENALTIES)
def test_every_loss_and_penalty(loss, penalty, shared_epochs):
    y = SIGNS if loss in CLASSIFICATION_LOSSES else AMOUNTS
    assert_same_optimum(X, y, 2, loss=loss, epsilon=0.2, tol=1e-4, **PENALTIES[penalty])
    assert shared_epochs[0] == 2


@pytest.mark.parametrize("n_threads", [2, 8, 32])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("data", [(X, SIGNS), (TOPICS, CLASSES)], ids=["binary", "multinomial"])
def test_many_threads(data, penalty, n_threads, shared_epochs, monkeypatch):
    phases.epochs_alone(monkeypatch)
    assert_same_optimum(*data, n_threads, **PENALTIES[penalty])
    assert shared_epochs[0] == n_threads


@pytest.mark.parametrize(
    "options",
    [
        {"fit_intercept": False},
        {"order": "iid"},
        {"sample_weight": np.arange(1000) % 3},
        {"offset": np.arange(1000) % 3 / 3},
        {"bounds": (-0.5, 1)},
        {"penalty_factor": 1 + np.arange(2500) % 3, "l1_ratio": 0.5},
        {"standardize": True, "alpha": 0.1},
    ],
)
def test_with_other_options(options, shared_epochs):
    assert_same_optimum(X, SIGNS, 3, **options)
    assert shared_epochs


def in_lockstep(lost_share):
    """A team whose threads all read before any writes. Of the writes that then meet, this share is lost."""
    rng = np.random.default_rng(0)

    def run(team, _, work, n_steps, n_parts):
        kernel, sums = work.__self__, []
        numbers = (kernel.fields if hasattr(kernel, "fields") else kernel.point).reshape(-1)
        for first in range(0, n_steps, team.size):
            work(Claims(first, first, 1, team.size), True)  # any drift that is due
            before, total = numbers.copy(), np.zeros(len(numbers))
            for step in range(first, min(first + team.size, n_steps)):
                sums.append(work(Claims(step, step + 1, 1, team.size), False))
                written = np.flatnonzero(numbers != before)
                kept = written[(total[written] == 0) | (rng.random(len(written)) >= lost_share)]
                total[kept] += numbers[kept] - before[kept]
                numbers[written] = before[written]
            numbers += total
        return sums

    return run


@pytest.mark.parametrize("penalty", ["L2", "L1"])
@pytest.mark.parametrize(("n_threads", "lost_share"), [(8, 0), (32, 0), (8, 0.1), (32, 0.1)])
def test_delays_and_lost_writes_cost_few_epochs(n_threads, lost_share, penalty, monkeypatch):
    phases.epochs_alone(monkeypatch)
    monkeypatch.setattr(Team, "_run", in_lockstep(lost_share))
    alone, shared = assert_same_optimum(X, SIGNS, n_threads, **PENALTIES[penalty])
    assert shared.n_iter <= 1.5 * alone.n_iter and "rebuilt" in shared.trace["reason"]


@pytest.mark.parametrize("penalty", ["L2", "L1"])
def test_a_row_that_two_threads_wrote_at_once_is_mended(penalty, monkeypatch):
    phases.epochs_alone(monkeypatch)
    run, n_epochs = Team._run, itertools.count()

    def mixing_two_visits(team, ahead, work, *sizes):
        table = work.__self__.table
        before, sums = table[0].copy(), run(team, ahead, work, *sizes)
        if next(n_epochs) == 0:
            table[0, ::2] = before[::2]
        return sums

    monkeypatch.setattr(Team, "_run", mixing_two_visits)
    assert assert_same_optimum(TOPICS, CLASSES, 2, **PENALTIES[penalty])[1].n_iter < 70


def test_without_rebuilds_lost_writes_lead_elsewhere_and_the_gap_shows_it(monkeypatch):
    best = csaga.solve(X, SIGNS, **ALONE | {"tol": 1e-12}).objective
    monkeypatch.setattr(Team, "_run", in_lockstep(0.5))
    options = ALONE | {"n_threads": 8, "lock_free": True, "tol": 0, "max_iter": 20}
    healed = csaga.solve(X, SIGNS, **options)
    monkeypatch.setattr(LockFree, "_judge", lambda *_: None)
    monkeypatch.setattr(LockFree, "_rebuild", lambda *_: None)
    strayed = csaga.solve(X, SIGNS, **options)
    error = objective(X, SIGNS, strayed.coef, strayed.intercept, "log_loss", 5e-4) / best - 1
    assert healed.objective / best - 1 < 1e-7 < 1e-5 < error <= strayed.gap * (1 + error)


def test_a_team_whose_error_does_not_fall_is_halved(monkeypatch, shared_epochs):
    """Its rows are nearly equal, so 32 steps at once overshoot."""
    phases.epochs_alone(monkeypatch)
    monkeypatch.setattr(Team, "_run", in_lockstep(0.1))
    alike = X.tolil()
    alike[:500, :10] = 0.5
    _, shared = assert_same_optimum(alike.tocsr(), AMOUNTS, 32, loss="squared_error", fit_intercept=False)
    assert "16 threads" in shared.trace["reason"] and shared_epochs[-1] < 32


def test_the_others_keep_their_rows_when_the_leader_is_interrupted(monkeypatch):
    kept = []

    def interrupted(team, problem, rows):
        def run(work, *_):
            kept.extend([work, weakref.ref(rows)])
            raise KeyboardInterrupt

        return run

    monkeypatch.setattr(Team, "reading", interrupted)
    for options in PENALTIES.values():
        with suppress(KeyboardInterrupt):
            csaga.solve(X, SIGNS, n_threads=2, lock_free=True, **ALONE | options)
        gc.collect()
        assert kept[-1]() is not None and kept[-2](Claims(0, 100, 8, 2), False)[0] > 0


def test_a_team_that_is_slower_than_one_thread_is_given_up(monkeypatch, shared_epochs):
    monkeypatch.setattr(settings, "SLOW_TEAM", 0)
    _, shared = assert_same_optimum(X, SIGNS, 2)
    assert shared.trace["reason"][1] == "1 thread" and shared_epochs == [2, 2]


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("data", [(X, SIGNS), (TOPICS, CLASSES)], ids=["binary", "multinomial"])
def test_a_team_of_one_takes_the_usual_steps(data, penalty, monkeypatch):
    options = ALONE | PENALTIES[penalty] | {"tol": 0, "max_iter": 3}
    usual = csaga.solve(*data, **options)
    monkeypatch.setattr("csaga._solver.automatic.epochs.random_order.reads_ahead", lambda _: True)
    monkeypatch.setattr(settings, "CLAIMED_STEPS", (1, 1))
    assert_allclose(csaga.solve(*data, **options).coef, usual.coef, atol=1e-9)


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (X[:, :50].toarray(), {}),
        (X[:, X.getnnz(axis=0) > 20], {}),
        (X, {"l1_ratio": 1, "feature_groups": np.arange(2500) // 5}),
    ],
    ids=["dense", "narrow", "groups"],
)
def test_where_it_would_not_pay_the_threads_do_as_without_it(matrix, options, shared_epochs):
    fits = [csaga.solve(matrix, SIGNS, n_threads=2, lock_free=flag, **ALONE | options) for flag in (False, True)]
    assert_array_equal(fits[0].coef, fits[1].coef)
    assert not shared_epochs


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"order": "shuffle-once"}, "random order"),
        ({"order": np.arange(1000)}, "random order"),
        ({"step_size": 0.1}, "exact recurrence"),
        ({"method": "sag"}, "exact recurrence"),
        ({"lock_free": "yes"}, "lock_free"),
    ],
)
def test_where_it_cannot_apply_the_error_says_why(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        csaga.solve(X, SIGNS, **ALONE | {"n_threads": 2, "lock_free": True} | options)


@pytest.mark.parametrize(
    ("matrix", "options", "said"),
    [
        (X, {}, "Add lock_free=True"),
        (X, {"order": "cyclic"}, "Add order='reshuffle' and lock_free=True"),
        (X, {"lock_free": True}, None),
        (X, {"n_threads": 1}, None),
        (X, {"verbose": 0}, None),
        (X[:, :20].toarray(), {}, None),
    ],
)
def test_verbose_says_when_threads_gain_little_without_it(matrix, options, said, capsys):
    csaga.solve(matrix, SIGNS, **ALONE | {"n_threads": 2, "verbose": 2} | options)
    printed = capsys.readouterr().err
    assert said in printed if said else "lock_free" not in printed


@pytest.mark.filterwarnings("ignore:The best alpha")
def test_estimators_paths_and_searches_take_it(shared_epochs, tmp_path):
    model = csaga.SAGAClassifier(n_threads=2, lock_free=True).fit(X, SIGNS)
    csaga.save_model(model, tmp_path / "model")
    assert model.converged_.all() and shared_epochs and csaga.load_model(tmp_path / "model").lock_free
    shared_epochs.clear()
    path = csaga.solve_path(X, SIGNS, [1e-3, 1e-4], order="reshuffle", n_threads=2, lock_free=True)
    assert all(fit.converged for fit in path) and shared_epochs
    assert csaga.SAGAClassifierCV(alphas=[1e-3, 1e-4], n_threads=2, lock_free=True).fit(X, SIGNS).converged_.all()
