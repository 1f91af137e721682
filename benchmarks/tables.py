"""Tables: the encoder beside pandas and scikit-learn, and whole jobs from a file to its predictions."""

import os
import re
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

import csaga
from benchmarks.contest import Contest
from benchmarks.timing import interleaved, markdown, seconds

_JOBS = {"flights": ("late", ["--categorical", "all", "--pairs"]), "imdb": ("label", ["--text", "review"])}
_VW = {"flights": "-q ::", "imdb": "--ngram 2"}
_VW_PASSES, _VW_RATES = (1, 3), (0.05, 0.1, 0.25, 0.5)
_PEER = "from benchmarks.tables import scikit_learn_job as job; import sys; job(*sys.argv[1:])"


def _path(name: str) -> Path:
    return Path(os.environ["CSAGA_LARGE"], f"{name}.csv")


def _peers_encoder(name: str) -> Any:
    from sklearn.feature_extraction.text import TfidfVectorizer
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

    def with_pairs(table: Any) -> Any:
        table = table.astype(str)
        return table.assign(**{f"{a}&{b}": table[a] + "&" + table[b] for a, b in combinations(table, 2)})

    if name == "imdb":
        reviews = FunctionTransformer(lambda table: table["review"])
        return make_pipeline(reviews, TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True))
    return make_pipeline(FunctionTransformer(with_pairs), OneHotEncoder(handle_unknown="ignore"))


def encoders() -> str:
    """From a data frame. The last tenth of the rows, after a shuffle, is held out."""
    import pandas as pd
    from sklearn.metrics import log_loss

    rows = []
    for name, (target, _) in _JOBS.items():
        table = pd.read_csv(_path(name)).sample(frac=1, random_state=0)
        y, cut = table.pop(target), len(table) * 9 // 10
        ours = csaga.TableEncoder(text=["review"]) if name == "imdb" else csaga.TableEncoder("all", pairs=True)
        both = {"ours": ours, "peer": _peers_encoder(name)}
        times = interleaved({key: partial(seconds, partial(own.fit_transform, table)) for key, own in both.items()}, 3)
        losses = []
        for encoder in both.values():
            model = csaga.SAGAClassifier(alpha=1e-4 if name == "flights" else 1e-6)
            model.fit(encoder.fit_transform(table[:cut]), y[:cut])
            losses.append(f"{log_loss(y[cut:], model.predict_proba(encoder.transform(table[cut:]))):.4f}")
        small, large = (_cost(partial(ours.fit_transform, own)) for own in (table, pd.concat([table] * 10)))
        growth = [f"{grown / first:.1f}" for first, grown in zip(small, large, strict=True)]
        rows.append([name, f"{times['ours']:.2f}", f"{times['peer'] / times['ours']:.0f}", *losses, *growth])
    header = ["table", "seconds", "the peer's over ours", "held-out loss", "the peer's", "time, for 10 times the rows"]
    return markdown([*header, "memory"], rows)


def _cost(call: Callable[[], Any]) -> tuple[float, int]:
    """The seconds, and the peak of NumPy's memory."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds(call) for _ in range(2)), peak


def scikit_learn_job(name: str, folder: str, cost: str) -> None:
    import pandas as pd
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    train, test = (pd.read_csv(Path(folder, f"{part}.csv")) for part in ("train", "test"))
    target, solver = _JOBS[name][0], LogisticRegression(solver="liblinear", dual=True, C=float(cost))
    model = make_pipeline(_peers_encoder(name), solver).fit(train.drop(columns=target), train[target])
    np.savetxt(Path(folder, "peer.txt"), model.predict_proba(test.drop(columns=target))[:, 1])


def whole_jobs() -> Iterator[Contest]:
    """Each program's processes, from its files to written probabilities. The peers' settings are tuned for free."""
    import pandas as pd

    for name, (target, _) in _JOBS.items():
        table = pd.read_csv(_path(name)).sample(frac=1, random_state=0)
        is_positive, cut = table[target] == table[target].max(), len(table) * 9 // 10
        with tempfile.TemporaryDirectory() as folder:
            for part, own in {"train": slice(cut), "test": slice(cut, None)}.items():
                table[own].to_csv(Path(folder, f"{part}.csv"), index=False)
                Path(folder, f"{part}.vw").write_text(_vw_lines(table[own].drop(columns=target), is_positive[own]))
            yield _race(name, folder, is_positive[cut:].to_numpy(), cut)


def _vw_lines(table: Any, is_positive: Any) -> str:
    if "review" in table:
        features = ["|t " + " ".join(re.findall(r"\w+", text.lower())) for text in table["review"]]
    else:
        features = [" ".join(f"|{chr(97 + j)} v{cell}" for j, cell in enumerate(row)) for row in table.to_numpy()]
    return "".join(f"{2 * label - 1} {line}\n" for label, line in zip(is_positive, features, strict=True))


def _race(name: str, folder: str, y: Any, n_rows: int) -> Contest:
    from sklearn.metrics import log_loss

    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}

    def run(*commands: list[str]) -> float:
        how: Any = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
        return seconds(lambda: [subprocess.run([sys.executable, *command], **how) for command in commands])

    def ours(*alpha: str) -> tuple[float, float]:
        train = ["-m", "csaga", "train", "train.csv", "--target", _JOBS[name][0], *_JOBS[name][1], *alpha, "-o", "m"]
        taken = run(train, ["-m", "csaga", "predict", "m", "test.csv", "--proba", "-o", "p.csv"])
        return taken, log_loss(y, np.loadtxt(Path(folder, "p.csv"), delimiter=",", skiprows=1))

    def vowpal_wabbit(passes: int, rate: float) -> tuple[float, float]:
        flags = f"-b 24 {_VW[name]} --loss_function logistic -l {rate} --passes {passes} --holdout_off -f w"
        train = f"-m vowpalwabbit -d train.vw {flags}" + " -c -k" * (passes > 1)
        taken = run(train.split(), "-m vowpalwabbit -d test.vw -t -i w -p vw.txt".split())
        return taken, log_loss(y, expit(np.loadtxt(Path(folder, "vw.txt"))))

    def scikit_learn(cost: float) -> tuple[float, float]:
        return run(["-c", _PEER, name, folder, repr(cost)]), log_loss(y, np.loadtxt(Path(folder, "peer.txt")))

    mine = {"SAGA": ours(), "`--alpha auto`": ours("--alpha", "auto")}
    tries = (vowpal_wabbit(*own) for own in product(_VW_PASSES, _VW_RATES))
    peers = {
        "Vowpal Wabbit": min(tries, key=lambda own: own[1]),
        "scikit-learn": scikit_learn(1 / (csaga.load_model(Path(folder, "m"))[1].alpha_ * n_rows)),
    }
    return Contest(
        "Whole job",
        name,
        {program: taken for program, (taken, _) in mine.items()},
        {program: taken for program, (taken, _) in peers.items()},
        losses={program: loss for program, (_, loss) in (mine | peers).items()},
    )
