"""Fits a fixed set of problems, and compares each one's counted work and proof with those in safety_net.json.

Work is counted and never timed, so a busy machine changes nothing. Another CPU or compiler rounds differently, which
moves a few fits. The real sets need CSAGA_DATA, and the large ones CSAGA_LARGE. The "stored" fits keep their rows in
each kind of store, and also count their passes over X and their round trips.
"""

import argparse
import json
import logging
import os
import re
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import lru_cache, partial
from pathlib import Path
from statistics import geometric_mean
from unittest.mock import patch

import counting
import hostile
import numpy as np
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file

import csaga
from csaga._solver.monitor import Monitor

sys.path.append(str(Path(__file__).parents[1]))
from asv_benchmarks import common  # noqa: E402

RECORD = Path(__file__).with_suffix(".json")
SHOWN, TOO_DEAR, TOO_DEAR_IN_ALL = 1.1, 1.5, 1.05  # ratios of work: of one fit, twice, and of the geometric mean
ORDERS = {"random": {"method": "auto", "order": "reshuffle"}, "cycle": {"method": "saga", "order": "shuffle-once"}}
PENALTIES = {"L2": {}, "elastic net": {"l1_ratio": 0.5}, "L1": {"l1_ratio": 1}}
L1, LOOSE, LASSO = {"l1_ratio": 1}, {"tol": 1e-4}, {"loss": "squared_error", "l1_ratio": 1}
CYCLE, HINGE, SQUARED_HINGE = ORDERS["cycle"], {"loss": "hinge", "tol": 1e-4}, {"loss": "squared_hinge"}


@lru_cache(2)
def data(name):
    """A generated set is named "text" or "table", and then its kind of target."""
    if name in ("RCV1 topics", "bibtex"):
        X, labels = csaga.load_libsvm(common.real_path(name), multilabel=True)
        return X, np.array([[k in own for k in range(32)] for own in labels], int)
    if name.startswith("tib_subjects"):
        stem, first = common.large_path("tib_subjects"), range(5000, 5008) if name.endswith("rare") else range(8)
        return sp.load_npz(f"{stem}.X.npz"), sp.load_npz(f"{stem}.Y.npz")[:, [*first, *range(20_000, 20_008)]]
    if not name.startswith(("text", "table")):
        X, y = common.load(name)
        return X.toarray() if name in ("fashion", "leukemia", "adult") else X, y
    rng, (shape, kind) = np.random.default_rng(0), name.split()
    if shape == "text":
        X, topics = csaga.datasets.make_text_classification(4000, 6000, n_classes=12, words_per_row=30)
        margins = X @ rng.normal(size=6000) + topics % 2 - 0.5
    else:  # raw: collinear, and in units that differ
        X = rng.normal(size=(40_000, 8)) @ rng.normal(size=(8, 60)) + rng.normal(size=(40_000, 60))
        margins, topics = X[:, :5].sum(axis=1) / 6, X[:, :4].argmax(axis=1)
        X = (X + 3) * 10 ** rng.uniform(-1, 2, 60)
    noise = rng.logistic(size=len(margins)) / 4
    return X, {
        "signs": np.sign(margins + noise),
        "numbers": margins + noise,
        "counts": rng.poisson(np.exp(margins / 2)),
        "amounts": np.exp(margins / 2 + noise),
        "classes": topics % 5,
        "labels": np.column_stack([*(topics == k for k in range(12)), margins > 2.5, margins < -3]).astype(int),
    }[kind]


def fit(name, cost, options):
    X, y = data(name)
    options = {**ORDERS["random"], "tol": 1e-6, **options}
    if options.pop("grouped", False):
        options["feature_groups"] = np.arange(X.shape[1]) // 10
    if "n_alphas" in options:  # its `cost` is the ratio of the last alpha to the first
        results = csaga.solve_path(X, y, alpha_min_ratio=cost, **options)
        return results[-1].objective, results[-1].gap, all(result.converged for result in results)
    if "cv" in options:
        from sklearn.model_selection import KFold

        model = csaga.SAGAClassifierCV(**options | {"cv": KFold(3, shuffle=True, random_state=0), **LOOSE}).fit(X, y)
        return None, None, bool(model.converged_.all())  # its objective depends on the alpha that it chooses
    if y.ndim == 2:
        model = csaga.SAGAClassifier(alpha=1 / (cost * X.shape[0]), **options).fit(X, y)
        return model.objective_.sum(), model.gap_.max(), bool(model.converged_.all())
    result = csaga.solve(X, y, alpha=1 / (cost * len(y)), **options)
    return result.objective, result.gap, result.converged


def stored_fit(name, cost, options):
    """A fit of rows that are kept in the way that the option `store` names. It also counts passes and round trips."""
    X, y = data(name)
    options, trips = {"tol": 1e-6, "alpha": 1 / (cost * len(y)), **options}, []
    n_entries, store = X.nnz if sp.issparse(X) else X.size, options.pop("store")
    with ExitStack() as stack:
        if store in ("mapped", "on disk"):
            X = mapped(X, stack.enter_context(tempfile.TemporaryDirectory()))
        if store == "pack":
            X, y = packed(X, y, stack.enter_context(tempfile.TemporaryDirectory()))
        if store in ("on disk", "pack"):  # as if X were four times the memory, and temporary files had room
            for module in ("store", "budget"):
                stack.enter_context(patch(f"csaga._storage.{module}.memory_limit", lambda: 3 * n_entries))
            stack.enter_context(patch("csaga._storage.budget.Budget._unnoticed", 0))
            stack.enter_context(patch("csaga._storage.budget.scratch_room", lambda: 2**40))
        if store == "threads":
            stack.enter_context(patch("csaga._storage.loading._SMALLEST_SHARD", 2**13))
        if store == "Dask":
            X, trips = on_two_workers(X, stack), stack.enter_context(counting.round_trips())
        limit = {"no copies": 0, "small budget": 3 * n_entries}.get(store)
        read = stack.enter_context(counting.entries_read())
        result = csaga.solve(X, y, max_copy_bytes=limit, n_threads=2 if store == "threads" else 1, **options)
    return (
        result.objective,
        result.gap,
        result.converged,
        {"passes": round(sum(read) / n_entries, 2), "trips": len(trips)},
    )


def mapped(X, folder):
    np.save(f"{folder}/values.npy", X.data if sp.issparse(X) else X)
    values = np.load(f"{folder}/values.npy", mmap_mode="r")
    if not sp.issparse(X):
        return values
    X = X.copy()
    X.data = values
    return X


def packed(X, y, folder):
    dump_svmlight_file(X, y, f"{folder}/rows", zero_based=False)
    csaga.pack_libsvm(f"{folder}/rows", f"{folder}/pack")
    return csaga.load_packed(f"{folder}/pack")


def on_two_workers(X, stack):
    """They are threads of this process, so that their passes are counted."""
    import dask.array as da
    from distributed import Client

    how = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": logging.ERROR,
    }
    client = stack.enter_context(Client(n_workers=2, threads_per_worker=1, memory_limit=0, **how))
    blocks = [X[k * X.shape[0] // 4 : (k + 1) * X.shape[0] // 4] for k in range(4)]
    workers = sorted(client.nthreads()) * 2
    held = [client.scatter([block], [worker], hash=False)[0] for block, worker in zip(blocks, workers, strict=True)]
    return da.concatenate(
        [da.from_delayed(*pair, meta=X[:0]) for pair in zip(held, (b.shape for b in blocks), strict=True)]
    )


def hostile_fit(seed):
    X, y, options, _ = hostile.make(seed)
    options["loss"] = options["loss"].replace("multinomial", "log_loss")
    result = csaga.solve(X, y, tol=1e-6, **ORDERS["random" if seed % 2 else "cycle"], **options)
    return result.objective, result.gap, result.converged


def generated():
    targets = {
        "signs": ["log_loss", "hinge", "squared_hinge", "smooth_hinge", "modified_huber"],
        "numbers": ["squared_error", "huber", "quantile", "epsilon_insensitive", "squared_epsilon_insensitive"],
        "counts": ["poisson", "tweedie"],
        "amounts": ["gamma"],
        "classes": ["log_loss"],
    }
    for kind, losses in targets.items():
        for loss in losses:
            own = {"loss": loss, "epsilon": 0.2, **(LOOSE if loss in hostile.KINKED else {})}
            for penalty, strength in PENALTIES.items():
                for order, how in ORDERS.items():
                    yield f"{loss}, {penalty}, {order}", f"text {kind}", 1, own | strength | how
            yield f"{loss}, elastic net", f"table {kind}", 1, own | PENALTIES["elastic net"]
    for order, how in ORDERS.items():
        yield f"groups, {order}", "text signs", 1, {"grouped": True, **L1, **how}
        yield f"grouped outputs, {order}", "text classes", 1, {"group_outputs": True, **L1, **how}
        yield f"bounds, {order}", "text signs", 10, {"bounds": (-1, 2), **how}
        yield f"positive, {order}", "text numbers", 1, {"positive": True, **LASSO, **how}
        yield f"factors, {order}", "text signs", 1, {"penalty_factor": np.arange(6000) % 1000 > 0, **L1, **how}
        yield f"weak L2, {order}", "text signs", 300, how
        yield f"L1 path, {order}", "text signs", 0.02, {"n_alphas": 20, **L1, **how}
        yield f"lasso path, {order}", "text numbers", 0.05, {"n_alphas": 20, **LASSO, **how}
        yield f"L2 path, {order}", "text signs", 1e-4, {"n_alphas": 10, **how}
        yield f"hinge path, {order}", "text signs", 1e-3, {"n_alphas": 6, **HINGE, **how}
        yield f"shards, {order}", "table signs", 1, {"n_threads": 4, **how}
        yield f"shards, L1, {order}", "table signs", 1, {"n_threads": 4, **L1, **how}
    for loss in ("log_loss", "squared_hinge"):
        yield loss, "text labels", 1, {"loss": loss}
    for penalty in ("L2", "L1"):
        yield f"search, {penalty}", "text signs", 1, {"cv": True, **PENALTIES[penalty]}


def stored():
    jobs = {
        "L2": ("text signs", 1, {}),
        "L1": ("text signs", 1, L1),
        "hinge": ("text signs", 1, HINGE),
        "classes, L1": ("text classes", 1, L1 | LOOSE),
        "table, L2": ("table signs", 1, {}),
    }
    for store in ("mapped", "on disk", "pack", "no copies", "small budget", "threads", "Dask"):
        for order, how in ORDERS.items() if store != "Dask" else [("cycle", CYCLE)]:
            for title, (name, cost, options) in jobs.items():
                yield f"{title}, {order}, {store}", name, cost, {"store": store, **how, **options}


def real():
    rcv1 = "RCV1 subsets"
    for order, how in ORDERS.items():
        for name, cost in [(rcv1, 1), (rcv1, 100), ("w8a", 1), ("w8a", 100), ("mushrooms", 1), ("covtype", 1)]:
            yield f"L2, C={cost}, {order}", name, cost, how
        for name, cost in [(rcv1, 0.1), (rcv1, 1), (rcv1, 10), ("w8a", 1), ("mushrooms", 1), ("leukemia", 1)]:
            yield f"L1, C={cost}, {order}", name, cost, L1 | how
        for name in (rcv1, "w8a"):
            yield f"hinge, {order}", name, 1, HINGE | how
            yield f"squared hinge, {order}", name, 1, SQUARED_HINGE | how
    for name in (rcv1, "w8a"):
        yield "L1 path", name, 0.01, {"n_alphas": 50, **L1}
    for name in (rcv1, "leukemia"):
        yield "lasso path", name, 0.01, {"n_alphas": 50, **LASSO}
    for name in ("RCV1 topics", "bibtex"):
        yield "log_loss", name, 1, {}
        yield "squared hinge", name, 1, SQUARED_HINGE
    yield "hinge, C=30", rcv1, 30, HINGE
    yield "hinge, L1", rcv1, 0.3, HINGE | L1
    yield "squared hinge, L1", rcv1, 1, SQUARED_HINGE | L1
    yield "groups", rcv1, 1, {"grouped": True, **L1}
    yield "search, L2", rcv1, 1, {"cv": True}
    yield "search, L1", rcv1, 1, {"cv": True, **L1}
    yield "shards", "covtype", 1, {"n_threads": 2}
    yield "shards, hinge", "covtype", 1, {"n_threads": 2, **HINGE}
    yield "L2", "adult", 1, {}
    yield "hinge", "adult", 1, HINGE
    yield "ridge", "ames", 1, {"loss": "squared_error"}
    yield "median", "ames", 1, {"loss": "quantile", **L1, **LOOSE}
    yield "hinge, L1", "adult", 1, HINGE | L1
    yield "hinge, L1", "w8a", 1, HINGE | L1
    yield "median", "fremtpl2", 1, {"loss": "quantile", "quantile": 0.99, **L1, **LOOSE}
    yield "poisson", "fremtpl2", 1, {"loss": "poisson"}
    yield "lasso", "movie_scale", 0.2, LASSO
    yield "SVR", "movie_scale", 1, {"loss": "epsilon_insensitive", "epsilon": 0.1, **LOOSE}
    yield "multinomial, elastic net", "news20", 1, PENALTIES["elastic net"] | LOOSE
    yield "multinomial, L2", "news20", 0.1, LOOSE
    yield "multinomial, L1", "news20", 0.03, L1 | LOOSE


def large():
    for name, cost in {"imdb": 10, "flights": 0.1, "tib_text": 10, "unvotes": 1, "places": 1}.items():
        yield f"L2, C={cost}", name, cost, LOOSE if name == "places" else {}
    for name, cost in [("imdb", 1), ("imdb", 10), ("flights", 0.3), ("tib_text", 1), ("unvotes", 1), ("places", 0.1)]:
        yield f"L1, C={cost}", name, cost, L1 | (LOOSE if name in ("unvotes", "places") else {})
    yield "L2, C=10, cycle", "imdb", 10, CYCLE
    yield "L1, C=10, cycle", "imdb", 10, L1 | CYCLE
    yield "L2, C=1, cycle", "flights", 1, CYCLE
    yield "hinge", "imdb", 1, HINGE
    yield "hinge", "flights", 0.1, HINGE
    yield "lasso", "flights", 0.1, LASSO
    yield "L1 path", "imdb", 0.005, {"n_alphas": 50, **L1}
    yield "L1 path", "flights", 0.005, {"n_alphas": 50, **L1}
    yield "L1 path", "places", 0.01, {"n_alphas": 50, **L1, **LOOSE}
    yield "squared hinge", "tib_subjects", 1, SQUARED_HINGE | LOOSE
    yield "squared hinge", "tib_subjects, rare", 1, SQUARED_HINGE | LOOSE
    yield "multinomial", "fashion", 1, {"tol": 1e-3}


def problems():
    parts = {"generated": generated(), "stored": stored()}
    parts |= {"real": real()} if os.environ.get("CSAGA_DATA") else {}
    parts |= {"large": large()} if os.environ.get("CSAGA_LARGE") else {}
    found = {f"hostile: {seed}": partial(hostile_fit, seed) for seed in [*range(60), *range(2000, 2030)]}
    for part, jobs in parts.items():
        for title, name, cost, options in sorted(jobs, key=lambda job: job[1]):
            found[f"{part}: {name}, {title}"] = partial(stored_fit if part == "stored" else fit, name, cost, options)
    return found


def measure(job):
    """Work is in products with X, over all the fits of the job."""
    work, close = [], Monitor.close

    def counted(monitor):
        history, trace = close(monitor)
        work.extend(trace["work"][-1:].tolist())
        return history, trace

    with warnings.catch_warnings(action="ignore"), patch.object(Monitor, "close", counted):
        objective, gap, converged, *counts = job()
    return {"work": round(sum(work), 2), "objective": objective, "gap": gap, "converged": converged} | dict(*counts)


def fault(new, old):
    """Each run's proof bounds the other's objective from below."""
    if old["converged"] and not new["converged"]:
        return "no longer converges"
    if new["objective"] is not None and any(
        first["objective"] * (1 - first["gap"]) > second["objective"] * (1 + 1e-12) + 1e-20
        for first, second in [(new, old), (old, new)]
    ):
        return "contradicts the recorded proof"
    return "is too dear" if ratio(new, old) > TOO_DEAR else None


def ratio(new, old):
    """Of whichever count has grown most. A fit may need no work at all."""
    return max(
        (new[count] + 1) / (old[count] + 1)
        for count in ("work", "passes", "trips")
        if old.get(count, 0) or count == "work"
    )


def compare(found, recorded):
    """Prints what got dearer. Returns whether all is well."""
    ratios, faults = {}, []
    for name, new in found.items():
        if name not in recorded:
            print(f"  new  {name}")
            continue
        ratios[name], problem = ratio(new, recorded[name]), fault(new, recorded[name])
        faults += [name] if problem else []
        if problem or ratios[name] > SHOWN:
            print(f"{ratios[name]:5.2f}  {name}", problem.upper() if problem else "")
    for part in dict.fromkeys(name.split(":")[0] for name in ratios):
        own = [value for name, value in ratios.items() if name.startswith(part)]
        extremes = f"from {min(own):.2f} to {max(own):.2f}"
        print(f"{part}: {len(own)} jobs take {geometric_mean(own):.3f} of the recorded work, {extremes}")
    return not faults and geometric_mean(ratios.values() or [1]) <= TOO_DEAR_IN_ALL


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run only the jobs whose names match, such as ^real")
    parser.add_argument("--record", action="store_true", help="replace those jobs' records")
    arguments = parser.parse_args()
    jobs = {name: job for name, job in problems().items() if re.search(arguments.pattern, name)}
    with ProcessPoolExecutor(2) as pool:
        found = dict(zip(jobs, pool.map(measure, jobs.values()), strict=True))
    recorded = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    is_well = compare(found, recorded)
    if arguments.record:
        lines = (f"{json.dumps(name)}: {json.dumps(figures)}" for name, figures in (recorded | found).items())
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    sys.exit(not (is_well or arguments.record))


if __name__ == "__main__":
    main()
