"""A fit from disk, from text to proof, by commands that may allocate little. It needs Linux, and 15 GB in TMPDIR."""

import io
import json
import mmap
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from sklearn.datasets import dump_svmlight_file

import csaga
from asv_benchmarks.common import load
from benchmarks.contest import TARGET
from benchmarks.timing import markdown, seconds
from csaga._storage.sharded import Executor

_ALLOWED = 1_200_000_000  # bytes
_COPIES, _KEPT = 10, 0.7  # of the training rows; and the share of its entries that each keeps, so that all differ
_FITS = {"L2, C=1": (0, 1.0), "L1, C=0.1": (1, 0.1)}  # l1_ratio and C
_PEER_PASSES = (1, 2, 4)


def disk() -> tuple[str, list[float]]:
    X, y = load("tib_text")
    order = np.random.default_rng(0).permutation(len(y))
    test, train = order[: len(y) // 10], order[len(y) // 10 :]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_texts(X[train], y[train], folder)
        table, speeds = commands(folder, X.shape[1])
        return f"{table}\n{beside_vowpal_wabbit(folder, X[test] * _KEPT, y[test])}", speeds


def _text(X: Any, y: Any) -> bytes:
    X = X.copy()
    X.data = X.data.round(5)
    dump_svmlight_file(X, y, file := io.BytesIO(), zero_based=False)
    return file.getvalue()


def write_texts(X: Any, y: Any, folder: Path) -> None:
    """A file for each label, so that the rows are sorted. Vowpal Wabbit cannot shuffle, so it gets them mixed."""
    text = np.frombuffer(_text(X, y), np.uint8)
    starts = np.flatnonzero((text == ord(" ")) | (text == ord("\n")))  # of an entry, or of a line's end and next label
    lengths, rng = np.diff(starts, prepend=0, append=len(text)), np.random.default_rng(0)
    for _ in range(_COPIES):
        is_kept = np.append(True, (text[starts] == ord("\n")) | (rng.random(len(starts)) < _KEPT))
        lines = text[np.repeat(is_kept, lengths)].tobytes().splitlines(keepends=True)
        for label in (b"-1", b"1"):
            with (folder / f"label{label.decode()}.svm").open("ab") as file:
                file.writelines(line for line in lines if line.startswith(label))
        with (folder / "train.vw").open("ab") as file:
            file.writelines(line.replace(b" ", b" | ", 1) for line in lines)


def _evict(*paths: Path) -> None:
    for path in paths:
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _command(*arguments: Any) -> tuple[float, dict[str, Any]]:
    limit, began = partial(resource.setrlimit, resource.RLIMIT_DATA, (_ALLOWED, _ALLOWED)), time.perf_counter()
    report = subprocess.check_output([sys.executable, "-m", "csaga", *map(str, arguments), "--json"], preexec_fn=limit)
    return time.perf_counter() - began, json.loads(report)


def commands(folder: Path, width: int) -> tuple[str, list[float]]:
    """Each starts with a cold page cache. Also returns the fits' speeds over those in memory."""
    texts, pack = sorted(folder.glob("*.svm")), folder / "pack"
    _evict(*texts)
    packing, report = _command("pack", *texts, "-o", pack, "--n-features", width)
    _evict(*texts)
    began = time.perf_counter()
    X, y = csaga.load_libsvm(texts, n_features=width)
    reading = time.perf_counter() - began
    rows = [[f"pack {report['bytes'] / 1e9:.1f} GB", f"{packing:.0f}", f"{reading:.0f} to read the text", ""]]
    speeds = []
    for name, (ratio, cost) in _FITS.items():
        began = time.perf_counter()
        fit = csaga.solve(X, y, alpha=1 / (cost * len(y)), l1_ratio=ratio, tol=TARGET, order="reshuffle")
        in_memory = time.perf_counter() - began
        _evict(*pack.iterdir())
        flags = ["-o", folder / "model", "-c", cost, "--l1-ratio", ratio, "--tol", TARGET]
        taken, report = _command("train", pack, *flags)
        if not report["converged"]:
            raise SystemExit("a csaga fit fell short of its tolerance")
        difference = abs(report["objective"] / fit.objective - 1)
        rows.append([f"train, {name}", f"{taken:.0f}", f"{in_memory:.0f} to fit", f"{difference:.0e}"])
        speeds.append(in_memory / taken)
    return markdown(["command", "seconds", "in memory", "objectives differ by"], rows), speeds


def _bytes_read() -> int:
    return int(dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())["read_bytes"])


@contextmanager
def always_cold(X: Any, pack: Path) -> Iterator[Callable[[], None]]:
    """As if the machine were small: the files leave the page cache before every operation on the rows."""
    operate, files = Executor.map, [pack / "data.npy", pack / "indices.npy"]

    def evict() -> None:
        for array in (X.data, X.indices):
            array.base.madvise(mmap.MADV_DONTNEED)
        _evict(*files)

    def cold(*arguments: Any) -> Any:
        evict()
        return operate(*arguments)

    with (
        patch.object(Executor, "map", cold),
        patch("csaga._storage.store.memory_limit", lambda: _ALLOWED),
        patch("csaga._storage.budget.memory_limit", lambda: _ALLOWED),
    ):
        evict()
        yield evict


def _disk_reads(folder: Path) -> np.ndarray:
    """How many reads the folder's disk has served, and their bytes. Both are NaN if it is no block device."""
    device = folder.stat().st_dev
    counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
    fields = counters.read_text().split() if counters.exists() else ["nan"] * 3
    return np.array([float(fields[0]), 512 * float(fields[2])])


def _log_loss(margins: Any, y: Any) -> float:
    return float(np.logaddexp(0, -y * margins).mean())


def cold_fit(pack: Path, X_test: Any, y_test: Any, cost: float, **options: Any) -> tuple[list[Any], float, float]:
    """Each iteration's seconds and held-out loss; and the whole fit's seconds and passes."""
    X, y = csaga.load_packed(pack, verify=False)
    losses: list[tuple[float, float]] = []

    def note(progress: Any) -> None:
        losses.append((time.perf_counter() - began, _log_loss(X_test @ progress.coef + progress.intercept, y_test)))
        evict()  # an epoch in random order is no such operation

    with always_cold(X, pack) as evict:
        before, began = _bytes_read(), time.perf_counter()
        csaga.solve(X, y, alpha=1 / (cost * len(y)), tol=TARGET, callback=note, **options)
        return losses, time.perf_counter() - began, (_bytes_read() - before) / (X.data.nbytes + X.indices.nbytes)


def vowpal_wabbit(folder: Path, X_test: Any, y_test: Any) -> list[tuple[int, float, float]]:
    """Passes, seconds and held-out loss. It reads its own cache, which is made beforehand, as the pack is."""
    test, cache, model, margins = (folder / name for name in ("test.vw", "vw.cache", "vw.model", "vw.margins"))
    test.write_bytes(b"".join(line.replace(b" ", b" | ", 1) for line in _text(X_test, y_test).splitlines(True)))

    def run(*flags: Any) -> None:
        subprocess.run([sys.executable, "-m", "vowpalwabbit", "--quiet", *map(str, flags)], check=True)

    common, found = ["-b", 22, "--cache_file", cache, "--holdout_off"], []
    run("-d", folder / "train.vw", "--noop", *common)
    for passes in _PEER_PASSES:
        _evict(cache)
        taken = seconds(partial(run, "--loss_function", "logistic", "--passes", passes, "-f", model, *common))
        run("-d", test, "-t", "-i", model, "-r", margins)
        found.append((passes, taken, _log_loss(np.loadtxt(margins), y_test)))
    return found


def beside_vowpal_wabbit(folder: Path, X_test: Any, y_test: Any) -> str:
    peer, rows = vowpal_wabbit(folder, X_test, y_test), []
    passes, taken, goal = min(peer, key=lambda run: run[2])
    for name, (ratio, cost) in _FITS.items():
        for title, order in {"fixed cycle": "cyclic", "reshuffled": "reshuffle"}.items():
            before = _disk_reads(folder)
            losses, whole, n_passes = cold_fit(folder / "pack", X_test, y_test, cost, l1_ratio=ratio, order=order)
            n_reads, n_bytes = _disk_reads(folder) - before
            costs = [f"{figure:.0f}" for figure in (n_passes, n_bytes / n_reads / 1000, whole)]
            level = next((f"{at:.0f}" for at, loss in losses if loss <= goal), "never")
            rows.append([f"{name}, {title}", *costs, f"{losses[-1][1]:.4f}", level])
    rows.append(["Vowpal Wabbit, at its best", str(passes), "", "no proof", f"{goal:.4f}", f"{taken:.0f}"])
    return markdown(
        ["every pass cold", "passes", "kB in a read", "seconds to a proof", "held-out loss", "seconds to the peer's"],
        rows,
    )
