"""The same solver on a real local cluster of processes."""

import gc
import http.server
import os
import re
import sys
import tarfile
import threading
import time
import zipfile
from functools import partial

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from extras import need
from numpy.testing import assert_allclose, assert_array_equal
from reference import objective, solver_loss
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import Ridge

import csaga
from csaga._storage.data import Data

cloudpickle, dask, da, distributed, fsspec = map(need, ["cloudpickle", "dask", "dask.array", "distributed", "fsspec"])
cluster, executor = need("csaga._dask.loading"), need("csaga._dask.executor")
Client, wait, ClusterExecutor = distributed.Client, distributed.wait, executor.ClusterExecutor

X, CLASSES = csaga.datasets.make_text_classification(3000, 60, n_classes=3, words_per_row=12)
X, CLASSES = X[np.argsort(CLASSES)], np.sort(CLASSES)
SIGNS, WEIGHT = np.where(CLASSES == 0, 1.0, -1.0), np.arange(3000.0) % 3
SIZES = (900, 0, 1, 1300, 499, 300)


@pytest.fixture(scope="module")
def client():
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as started:
        yield started


def blocks(array, sizes=SIZES):
    return da.from_array(array, (sizes, *array.shape[1:]), asarray=False, name=False)


@pytest.mark.parametrize(
    ("loss", "l1_ratio", "is_dense", "order"),
    [
        ("log_loss", 0, False, "shuffle-once"),
        pytest.param("log_loss", 1, True, "reshuffle", marks=pytest.mark.slow),
        pytest.param("multinomial", 0.5, False, "cyclic", marks=pytest.mark.slow),
        pytest.param("squared_error", 0, True, "iid", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("alpha", [1e-2, pytest.param(2e-3, marks=pytest.mark.slow)])
def test_uneven_empty_and_sorted_blocks_give_the_same_proof(
    client, loss, l1_ratio, is_dense, order, alpha, monkeypatch
):
    received, gather = [], ClusterExecutor.gather
    monkeypatch.setattr(ClusterExecutor, "gather", lambda *given: received.extend(found := gather(*given)) or found)
    y, problem = CLASSES if loss == "multinomial" else SIGNS, {"alpha": alpha, "l1_ratio": l1_ratio}
    rows = blocks(X.toarray() if is_dense else X)
    options = {"loss": solver_loss(loss), "order": order, **problem}
    result = csaga.solve(rows, da.from_array(y, 700), sample_weight=blocks(WEIGHT), tol=1e-6, **options)
    value = objective(X, y, result.coef, result.intercept, loss, sample_weight=WEIGHT, **problem)
    assert result.objective == pytest.approx(value, rel=1e-12)
    assert 1 - csaga.solve(X, y, sample_weight=WEIGHT, tol=1e-12, **options).objective / value <= result.gap <= 1e-6
    assert 0 < max(map(sys.getsizeof, received)) < 8 * 500  # less than a number for each of a worker's rows


WIDE, TOPICS = csaga.datasets.make_text_classification(4000, 5000, n_classes=8, words_per_row=30)
WIDE, HALVES = WIDE[np.argsort(TOPICS)], np.where(np.sort(TOPICS) < 4, 1.0, -1.0)


@pytest.mark.slow
def test_the_stored_order_does_not_matter_unless_there_is_no_room_to_deal(client):
    options, shuffled = {"alpha": 1e-4, "tol": 1e-6}, np.random.default_rng(0).permutation(4000)
    stored, mixed, undealt = (
        csaga.solve(blocks(WIDE[rows], (1000,) * 4), HALVES[rows], max_copy_bytes=room, **options)
        for rows, room in [(np.arange(4000), None), (shuffled, None), (np.arange(4000), 0)]
    )
    assert stored.trace["work"][-1] <= 1.25 * mixed.trace["work"][-1] < undealt.trace["work"][-1]
    optimum = csaga.solve(WIDE, HALVES, alpha=1e-4, tol=1e-12).objective
    assert all(-1e-12 <= 1 - optimum / each.objective <= each.gap <= 1e-6 for each in (stored, mixed, undealt))


@pytest.mark.parametrize("loss", ["log_loss", pytest.param("squared_hinge", marks=pytest.mark.slow)])
def test_a_round_is_three_round_trips_and_three_vectors(client, monkeypatch, loss):
    sent, trips, counts, gather, call = [], [], [], ClusterExecutor.gather, executor._call
    monkeypatch.setattr(ClusterExecutor, "gather", lambda *given: trips.append(found := gather(*given)) or found)
    monkeypatch.setattr(executor, "_call", lambda *given: sent.append(found := call(*given)) or found)

    def count(_):
        counts.append((len(trips), sum(map(sys.getsizeof, [*(c.parcel for c in sent), *(t[0] for t in trips)]))))

    offset, options = np.sin(np.arange(4000.0)), {"loss": loss, "alpha": 1e-4}
    result = csaga.solve(blocks(WIDE, (1000,) * 4), HALVES, offset=offset, tol=0, max_iter=8, callback=count, **options)
    n_trips, n_bytes = np.median(np.diff(counts, axis=0), axis=0)
    assert n_trips <= 3 + (loss != "log_loss") and n_bytes <= (3 + (loss != "log_loss")) * 8 * 5000
    assert result.objective == pytest.approx(csaga.solve(WIDE, HALVES, offset=offset, **options).objective, rel=2e-3)


@pytest.mark.parametrize(
    "given",
    [
        {"loss": "tweedie", "feature_groups": np.arange(60) % 7, "standardize": True},
        {"loss": "quantile", "bounds": (0.01, 0.3)},
        {"group_outputs": True},
    ],
)
@pytest.mark.slow
def test_groups_bounds_and_standardising(client, given):
    problem = {"alpha": 0.01, "l1_ratio": 0.9, "sample_weight": WEIGHT, **given}
    result, local = csaga.solve(blocks(X), CLASSES, **problem), csaga.solve(X, CLASSES, tol=1e-8, **problem)
    assert -1e-8 <= 1 - local.objective / result.objective <= result.gap <= 1e-4


def test_a_narrow_raw_table_is_finished_by_factorising_and_still_only_vectors_travel(client, monkeypatch):
    received, gather = [], ClusterExecutor.gather
    monkeypatch.setattr(ClusterExecutor, "gather", lambda *given: received.extend(found := gather(*given)) or found)
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(3000, 40)) @ (np.logspace(0, 4, 40)[:, None] * rng.normal(size=(40, 40)))
    y = rows @ rng.normal(size=40) / 1e4 + rng.normal(size=3000)
    result = csaga.solve(blocks(rows), y, loss="squared_error", alpha=1e-3, tol=1e-8, max_iter=8)
    exact = Ridge(alpha=3.0).fit(rows, y)
    assert result.objective == pytest.approx(
        objective(rows, y, exact.coef_, exact.intercept_, "squared_error", 1e-3), rel=1e-8
    )
    assert max(map(sys.getsizeof, received)) < 8 * 40 * 8


@pytest.mark.parametrize(("alpha", "tol"), [(0.1, 1e-7), (0.01, 1e-8)])
@pytest.mark.slow
def test_estimators_take_and_return_dask_arrays(client, alpha, tol):
    names = np.array(["a", "b", "c"])[CLASSES]
    options = {"alpha": alpha, "class_weight": "balanced", "tol": tol}
    model, local = (
        csaga.SAGAClassifier(**options).fit(blocks(X), blocks(names)),
        csaga.SAGAClassifier(**options).fit(X, names),
    )
    assert_array_equal(model.predict(blocks(X)).compute(), model.predict(X))
    assert_allclose(model.predict_proba(blocks(X)).compute(), local.predict_proba(X), atol=1e-3)
    assert model.score(blocks(X), blocks(names)) == pytest.approx(model.score(X, names))
    counts = csaga.SAGARegressor(loss="poisson", alpha=alpha).fit(blocks(X), CLASSES, offset=blocks(WEIGHT / 9))
    assert_allclose(counts.predict(blocks(X), WEIGHT).compute(), counts.predict(X, WEIGHT))
    assert counts.score(blocks(X), blocks(CLASSES)) == pytest.approx(counts.score(X, CLASSES))


def test_bad_data_names_its_block_and_the_rest_is_refused_by_name(client):
    broken, signs = X.copy(), SIGNS.copy()
    broken.data[broken.indptr[905]] = signs[2999] = np.nan
    for arguments, message in [
        ({"X": blocks(broken)}, "block 3: X contains NaN or infinity in row 4"),
        ({"y": blocks(signs)}, "block 5: y contains NaN"),
        ({"sample_weight": blocks(SIGNS)}, r"block \d: sample_weight must not be negative"),
        ({"y": SIGNS[1:]}, "y must have one entry per row"),
        ({"step_size": 0.1}, "step_size=0.1.*Dask"),
        ({"method": "sag"}, "method='sag'.*Dask"),
        ({"order": np.arange(3000)}, "permutation for a Dask array"),
    ]:
        with pytest.raises(ValueError, match=message):
            csaga.solve(**{"X": blocks(X), "y": SIGNS, **arguments})
    with pytest.raises(TypeError, match="cross-validation cannot take a Dask array"):
        csaga.SAGAClassifierCV().fit(blocks(X), SIGNS)


@pytest.mark.parametrize("blocksize", [700, 50_000])
def test_files_are_read_in_blocks_with_one_base_and_width(client, blocksize, tmp_path):
    dump_svmlight_file(X[:100, :40], SIGNS[:100], str(tmp_path / "a.svm"), zero_based=False)
    (tmp_path / "b.svm").write_text("# only here is the base seen\n1 0:2 70:1\n")
    rows, y = csaga.dask.load_libsvm(tmp_path / "*.svm", blocksize=blocksize)
    whole, labels = csaga.load_libsvm([tmp_path / "a.svm", tmp_path / "b.svm"])
    assert (sp.vstack(dask.compute(*rows.to_delayed().ravel())) != whole).nnz == 0 and rows.shape == (101, 71)
    assert_array_equal(y.compute(), labels)
    with (tmp_path / "a.svm").open("a") as file:
        file.write("1 3:x\n")
    with pytest.raises(ValueError, match=r"a\.svm, line 101: .*not a number"):
        csaga.dask.load_libsvm(tmp_path / "a.svm", blocksize=blocksize)


def eventually(condition):
    for _ in range(200):
        if condition():
            return True
        time.sleep(0.1)
    return False


def held_keys(client):
    return {key for keys in client.has_what().values() for key in keys}


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("fit", ["solve", "path", "estimator"])
@pytest.mark.slow
def test_a_failed_fit_frees_its_own_tasks_and_no_others(client, fit, error):
    gc.collect()
    rows, unrelated = dask.persist(blocks(X.toarray()), da.arange(10, chunks=5))
    wait([rows, unrelated])
    before = held_keys(client)

    def fail(progress):
        assert held_keys(client) - before
        raise error

    with pytest.raises(error) as caught:  # which keeps the traceback, as a prompt does
        if fit == "estimator":
            csaga.SAGAClassifier(callback=fail).fit(rows, SIGNS)
        else:
            (csaga.solve if fit == "solve" else csaga.solve_path)(rows, SIGNS, callback=fail)
    assert eventually(lambda: held_keys(client) <= before) and caught.traceback
    assert unrelated.sum().compute() == 45 and rows.sum().compute() == pytest.approx(X.sum())


def test_an_interrupt_while_blocks_load_stops_the_workers(client, monkeypatch, tmp_path):
    def slow_block(number):
        time.sleep(0.2)
        (tmp_path / str(number)).touch()
        return np.ones((50, 5))

    def interrupted_wait(futures):
        wait(futures, return_when="FIRST_COMPLETED")
        raise KeyboardInterrupt

    before = held_keys(client)
    rows = da.concatenate([da.from_delayed(dask.delayed(slow_block)(k), (50, 5), float) for k in range(60)])
    monkeypatch.setattr("distributed.wait", interrupted_wait)
    with pytest.raises(KeyboardInterrupt) as caught:
        csaga.solve(rows, SIGNS)
    assert eventually(lambda: not any(client.processing().values()) and held_keys(client) <= before)
    assert caught.traceback and 0 < len(list(tmp_path.iterdir())) < 60


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["log_loss", "hinge"])
def test_the_scheduler_forgets_old_rounds(client, loss):
    """It weighs the tasks that living futures depend on. The others go too, but when is up to the scheduler."""

    def needed_bytes(keys, dask_scheduler):
        waiting, needed = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks], set()
        while waiting:
            needed.add(task := waiting.pop())
            waiting += task.dependencies - needed
        return sum(len(cloudpickle.dumps(task.run_spec)) for task in needed)

    def measure(_):
        gc.collect()
        keys = [each.key for each in gc.get_objects() if type(each) is distributed.Future]
        sizes.append(client.run_on_scheduler(needed_bytes, keys))

    sizes = []
    rows, y = csaga.datasets.make_text_classification(400, 3000)
    halves = [  # one on each worker, since the rounds depend on where Dask puts them
        da.from_delayed(client.submit(sp.csr_matrix, half, workers=[worker]), half.shape, meta=rows[:0])
        for half, worker in zip((rows[:200], rows[200:]), client.nthreads(), strict=True)
    ]
    csaga.solve(da.concatenate(halves), y, loss=loss, alpha=1e-7, tol=0, max_iter=80, callback=measure)
    assert 0 < min(sizes[60:]) <= 1.2 * min(sizes[20:40])  # just after it has forgotten
    assert max(sizes[60:]) <= 1.5 * max(sizes[:40])  # this depends on which rounds searched twice


@pytest.mark.parametrize("options", [{}, {"l1_ratio": 1}, {"standardize": True, "sample_weight": np.arange(4000) % 3}])
def test_dask_is_told_the_size_of_each_copy_once(client, options):
    def held_and_told(dask_worker):
        held = {key: value for key, value in dask_worker.data.items() if isinstance(value, executor.Held)}
        parts = [part for value in held.values() for each in value.results for part in getattr(each, "parts", ())]
        designs = [getattr(part, "design", part) for part in parts]
        sizes = {id(design): design.n_bytes for design in designs if hasattr(design, "n_bytes")}
        return sum(sizes.values()), sum(dask_worker.state.tasks[key].nbytes for key in held)

    gc.collect()
    rows, y = csaga.datasets.make_text_classification(4000, 1000, words_per_row=400)
    seen = []
    look = {"callback": lambda _: seen.extend(client.run(held_and_told).values()), "tol": 0, "max_iter": 4}
    csaga.solve(blocks(rows, (1000,) * 4), y, alpha=1e-4, **look, **options)
    held, told = np.sum(seen[-2:], axis=0)
    assert rows.nnz * 10 <= held <= told < 1.5 * held


@pytest.mark.parametrize("blocksize", ["64 MiB", "2 MiB"])
def test_the_reader_needs_no_range_requests_of_a_web_server(blocksize, tmp_path):
    need("aiohttp"), need("requests")
    (tmp_path / "a.svm").write_text(("1 " + " ".join(f"{j}:0.123456789" for j in range(1, 100)) + "\n") * 5000)
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, dask.config.set(scheduler="synchronous"):
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            rows, _ = csaga.dask.load_libsvm(f"http://127.0.0.1:{server.server_port}/a.svm", blocksize=blocksize)
        finally:
            server.shutdown()
    assert rows.chunks == ((5000,), (99,))


def test_the_reader_opens_urls(tmp_path):
    dump_svmlight_file(X[:100], SIGNS[:100], str(path := tmp_path / "a [1].svm"))
    whole, labels = csaga.load_libsvm(path)
    memory = fsspec.filesystem("memory")
    memory.pipe("/csaga/a.svm", path.read_bytes())
    with dask.config.set(scheduler="threads"):
        for name in (path, f"file://{path}", f"file://{tmp_path}/*.svm", "memory://csaga/*.svm"):
            rows, y = csaga.dask.load_libsvm(name, blocksize=3000)
            assert rows.numblocks[0] > 1 and (sp.vstack(dask.compute(*rows.to_delayed().ravel())) != whole).nnz == 0
            assert_array_equal(y.compute(), labels)
        with pytest.raises(FileNotFoundError, match=re.escape("memory://csaga/*.txt")):
            csaga.dask.load_libsvm("memory://csaga/*.txt")


def packed_files(folder):
    """The same four files behind each file system that needs no network."""
    names = [folder / f"part-{k}.svm" for k in range(4)]
    with (
        tarfile.open(folder / "a.tar", "w") as plain,
        tarfile.open(folder / "a.tar.gz", "w:gz") as compressed,
        zipfile.ZipFile(folder / "a.zip", "w", zipfile.ZIP_DEFLATED) as zipped,
    ):
        for k, name in enumerate(names):
            dump_svmlight_file(X[k::4], SIGNS[k::4], str(name))
            plain.add(name, name.name), compressed.add(name, name.name), zipped.write(name, name.name)
            fsspec.filesystem("memory").pipe(f"/{folder.name}/{name.name}", name.read_bytes())
    return names


@pytest.mark.parametrize("blocksize", [20_000, 10**7])
@pytest.mark.parametrize(
    "url",
    [
        *("tar://*.svm::{0}/a.tar", "tar://*.svm::{0}/a.tar.gz", "zip://*.svm::{0}/a.zip", "memory://{0.name}/*.svm"),
        *("simplecache::file://{0}/*.svm", "filecache::tar://*.svm::{0}/a.tar", "dir://*.svm::file://{0}"),
    ],
)
@pytest.mark.mostly_slow
def test_threads_never_read_each_others_bytes(url, blocksize, tmp_path):
    whole, labels = csaga.load_libsvm(packed_files(tmp_path))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with dask.config.set(scheduler="threads", num_workers=4):
            rows, y = csaga.dask.load_libsvm(url.format(tmp_path), blocksize=blocksize)
            assert (sp.vstack(dask.compute(*rows.to_delayed().ravel())) != whole).nnz == 0
            assert_array_equal(y.compute(), labels)
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.parametrize("fit", ["solve", "path", "estimator"])
@pytest.mark.mostly_slow
def test_a_fit_inside_a_task_finishes_while_every_thread_has_one(client, fit):
    def task(rows, y):
        rows = da.from_array(rows, (40, 60))
        if fit == "estimator":
            return csaga.SAGAClassifier(alpha=0.1).fit(rows, da.from_array(y, 40)).objective_[0]
        return (csaga.solve(rows, y, alpha=0.1) if fit == "solve" else csaga.solve_path(rows, y, [0.1])[0]).objective

    rows, y = X[::40].toarray(), SIGNS[::40]
    futures = [client.submit(task, rows, y, workers=[worker], pure=False) for worker in client.nthreads()]
    expected = csaga.solve(rows, y, alpha=0.1).objective
    assert [future.result(timeout=120) for future in futures] == pytest.approx([expected] * 2, rel=1e-4)


def test_a_file_that_the_workers_cannot_see_is_named(client):
    fsspec.filesystem("memory").pipe("/only-here.svm", b"1 1:1\n")
    with pytest.raises(FileNotFoundError, match=r"memory://only-here\.svm: a worker cannot see"):
        csaga.dask.load_libsvm("memory://only-here.svm")


@pytest.mark.slow
def test_joblibs_backend_sends_the_matrix_once_and_changes_no_bit(client, monkeypatch):
    sent, parent = [], os.getpid()
    model = csaga.CSAGAClassifier(alpha=1e-3, class_weight="balanced")
    labels = np.arange(3000)[:, None] % np.arange(2, 14) == 0
    serial = model.fit(X, labels).coef_
    monkeypatch.setattr(Data, "__getstate__", lambda data: sent.append(1) or vars(data), raising=False)
    with joblib.parallel_config(backend="dask"):
        assert_array_equal(model.set_params(n_jobs=2).fit(X, labels).coef_, serial)
        assert 0 < len(sent) <= 2
        model.set_params(callback=lambda progress: os.getpid() != parent).fit(X, labels)
    assert model.n_iter_.tolist() == [1] * 12


@pytest.mark.slow
def test_a_killed_worker_costs_time_and_not_the_answer(client):
    def kill(progress):
        if progress.epoch == 2:
            os.kill(min(before), 9)
            assert eventually(lambda: len(set(client.nthreads()) - addresses) == 1)
        busy.append({worker for worker, keys in client.has_what().items() if keys})

    before, addresses, busy = set(client.run(os.getpid).values()), set(client.nthreads()), []
    result = csaga.solve(blocks(X), SIGNS, alpha=1e-4, tol=1e-8, callback=kill)
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != before and result.n_iter > 2
    assert busy[-1] == set(client.nthreads())  # the replacement has its share
    assert result.objective == pytest.approx(csaga.solve(X, SIGNS, alpha=1e-4, tol=1e-10).objective, rel=1e-8)


def test_the_trace_is_printed_by_the_client(client, capsys):
    result = csaga.solve(blocks(X), SIGNS, alpha=1e-2, verbose=2)
    assert len(capsys.readouterr().err.splitlines()) == result.n_iter + 1 == len(result.trace) + 1


@pytest.mark.slow
def test_outliers_and_separable_classes_are_seen_across_blocks(client):
    y = X @ np.sin(np.arange(60.0)) + np.cos(np.arange(3000.0)) / 10
    y[[2500, 1000]], problem = [1e12, 1e9], {"loss": "huber", "alpha": 1e-3}
    assert_allclose(csaga.solve(blocks(X), y, **problem).coef, csaga.solve(X, y, **problem).coef, atol=0.02)
    with pytest.warns(UserWarning, match="rows 2500, 1000"):
        csaga.solve(blocks(X), y, max_iter=1, tol=1e-12, **problem)
    with pytest.warns(UserWarning, match="no finite optimum"):
        csaga.solve(blocks(X), np.sign(X @ np.ones(60) - 2), alpha=0, max_iter=40)


@pytest.mark.parametrize(("limit", "expected"), [(np.inf, 16 + 8), (10, 16 + 8), (3, 4 + 2)])
def test_workers_on_one_machine_share_its_memory(limit, expected):
    machines = [("a", 16), ("a", 16), ("b", 8)]
    blocks = [
        cluster._Facts(cluster._Worker(str(k), 1, limit, host), left, n_bytes=1)
        for k, (host, left) in enumerate(machines)
    ]
    assert cluster._memory_left(blocks) == expected
