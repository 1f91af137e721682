"""The paper's experiment on any data: each method at its best fixed step, on subsamples of the rows."""

import csv
import io
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from csaga._base import checks
from csaga._base.quiet import quietly
from csaga._base.types import Array, MatrixLike, PathLike
from csaga._io.files import replacing
from csaga._matrix.orders import seed_from
from csaga._matrix.validation import make_design
from csaga._model.losses.by_name import REGRESSION_LOSSES
from csaga._model.problem import Problem, make_problem
from csaga._paper import plots
from csaga._paper.sweep import METHODS, STEPS, Curve, Race
from csaga._solver.fit import fit
from csaga._solver.options import Options
from csaga._solver.prepare import prepare_penalty
from csaga._storage.loading import local_data

__all__ = ["METHODS", "STEPS", "Comparison", "Curve", "Panel", "plot", "run"]


@dataclass(frozen=True)
class Panel:
    """One subsample of a comparison.

    Attributes
    ----------
    fraction : float
        Its share of the rows.
    n_samples : int
        Their number.
    alpha : float
        The penalty's strength.
    optimum : float
        The least objective, F*.
    optimum_gap : float
        The relative gap to which that is proved.
    curves : dict
        A `Curve` for each method's name.

    Examples
    --------
    >>> from csaga import compare
    >>> compare.run([[1], [-2]], [1, 0], fractions=[1], methods=["SAGA"], verbose=0).panels[0].alpha
    0.5
    """

    fraction: float
    n_samples: int
    alpha: float
    optimum: float
    optimum_gap: float
    curves: dict[str, Curve] = field(repr=False)


@dataclass(frozen=True)
class Comparison:
    """The answer of `run`.

    Attributes
    ----------
    loss : str
        The loss's name.
    n_features : int
        The width of X.
    panels : list of Panel
        One for each subsample.

    Examples
    --------
    >>> from csaga import compare
    >>> compare.run([[1], [-2]], [1, 0], fractions=[1], methods=["SAGA"], verbose=0).n_features
    1
    """

    loss: str
    n_features: int
    panels: list[Panel]

    def save(self, path: PathLike) -> None:
        """Write the numbers to a file.

        Parameters
        ----------
        path : path
            Its suffix, ".json" or ".csv", chooses the format.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> from csaga import compare
        >>> found = compare.run([[1], [-2]], [1, 0], fractions=[1], methods=["SAGA"], verbose=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     found.save(path := pathlib.Path(folder, "curves.csv"))
        ...     path.read_text()[:25]
        'fraction,n_samples,method'
        """
        suffix = checks.choice("the path's suffix", Path(path).suffix.lower(), (".csv", ".json"))
        with replacing(path) as stream:
            self._write(stream, suffix)

    def _write(self, stream: BinaryIO, suffix: str) -> None:
        text = io.StringIO()
        if suffix == ".json":
            json.dump(asdict(self), text, allow_nan=False)
        else:
            csv.writer(text).writerows(self._table())
        stream.write(text.getvalue().encode())

    def _table(self) -> Iterator[Sequence[Any]]:
        yield "fraction", "n_samples", "method", "step_size", "note", "epoch", "seconds", "suboptimality"
        for panel in self.panels:
            for name, curve in panel.curves.items():
                points: list[tuple[Any, ...]] = list(zip(curve.seconds, curve.suboptimality, strict=True))
                for epoch, point in enumerate(points or [(None, None)]):
                    yield panel.fraction, panel.n_samples, name, curve.step_size, curve.note, epoch, *point


@quietly()
def run(
    X: MatrixLike,
    y: ArrayLike,
    *,
    loss: str = "log_loss",
    alpha: float | None = None,
    fractions: Sequence[float] = (0.05, 0.1, 1.0),
    methods: Sequence[str] = METHODS,
    steps: Sequence[float] = STEPS,
    max_iter: int = 30,
    shuffle: bool = True,
    random_state: Any = 0,
    max_table_bytes: float = checks.MAX_TABLE_BYTES,
    full_sweep_bytes: float = 2**28,
    verbose: int = 1,
) -> Comparison:
    """Race the methods for `max_iter` epochs on an L2-penalised problem with no intercept.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n_samples, n_features)
        The rows.
    y : array-like of shape (n_samples,)
        The targets; any labels for a classification loss.
    loss : str
        A smooth loss of `csaga.solve`.
    alpha : float, optional
        The penalty's strength. By default it is 1/n, for each subsample's n.
    fractions : sequence of float
        The subsamples, drawn at random without replacement.
    methods : sequence of str
        Names from `METHODS`.
    steps : sequence of float
        The fixed steps to try. The best is the one that ends lowest, or that reaches the reference first.
    max_iter : int
        The epochs of each run.
    shuffle : bool
        Whether to scramble the rows once. Otherwise the cyclic methods take them in their stored order.
    random_state : int, NumPy generator or None
        The seed of the subsamples and the orders.
    max_table_bytes : float
        Finito and DIAG are left out, with a note, if their table is larger than this.
    full_sweep_bytes : float
        With a table larger than this, they try neighbouring steps only until those get worse.
    verbose : int
        If not 0, show a progress bar.

    Returns
    -------
    Comparison
        Each method's best curve on each subsample.

    Examples
    --------
    >>> import csaga
    >>> X, y = csaga.datasets.make_text_classification(200, 100)
    >>> found = csaga.compare.run(X, y, fractions=[1], methods=["C-SAGA", "IAG"], verbose=0)
    >>> found.panels[0].curves["C-SAGA"].suboptimality[-1] < 1e-6
    True
    """
    from tqdm import tqdm

    options = Options(loss=loss, fit_intercept=False, max_iter=max_iter, max_table_bytes=max_table_bytes)
    replace(options, step_size=1.0)  # refuses a loss that these methods cannot take
    checks.integer("max_iter", max_iter, at_least=1)
    checks.number("full_sweep_bytes", full_sweep_bytes)
    checks.flag("shuffle", shuffle)
    alpha = None if alpha is None else checks.number("alpha", alpha, positive=True)
    fractions = [checks.number("each of fractions", value, positive=True, at_most=1) for value in fractions]
    methods = [checks.choice("each of methods", name, METHODS) for name in methods]
    steps = sorted({checks.number("each of steps", step, positive=True) for step in steps}, reverse=True)
    if not (fractions and methods and steps):
        raise ValueError("fractions, methods and steps must not be empty")
    matrix = make_design(X).matrix
    targets, seed = _targets(y, loss, matrix.shape[0]), seed_from(random_state)
    n_outputs = int(targets.max()) + 1 if loss not in REGRESSION_LOSSES and targets.min() == 0 else 1
    scrambled = np.random.default_rng(seed).permutation(len(targets))

    panels: list[Panel] = []
    with tqdm(total=len(fractions) * len(methods), unit="method", disable=not verbose) as bar:
        for fraction in fractions:
            rows = scrambled[: math.ceil(round(fraction * len(targets), 6)) or 1]
            rows = rows if shuffle else np.sort(rows)
            settings = replace(options, alpha=alpha or 1 / len(rows), order="cyclic")
            problem = _subproblem(matrix[rows], targets[rows], n_outputs, settings)
            exact = fit(problem, replace(settings, tol=1e-14, max_iter=2000)).result
            race = Race(problem, settings, seed, exact.objective, exact.gap)
            curves = {}
            for name in methods:
                bar.set_description(f"{fraction:.0%} {name}")
                hint = panels[-1].curves[name].step_size if panels else None
                curves[name] = race.best_curve(name, steps, full_sweep_bytes, hint)
                bar.update()
            panels.append(Panel(fraction, len(rows), settings.alpha, exact.objective, exact.gap, curves))
    return Comparison(loss, matrix.shape[1], panels)


def _subproblem(X: MatrixLike, y: Array, n_outputs: int, options: Options) -> Problem:
    """On X as it is, for the textbook methods. Classes are numbered on all the data: these rows may lack some."""
    data, loss = local_data(X), options.loss_object
    loss = loss.for_targets(list(range(n_outputs)) if n_outputs > 1 else loss.notable_targets(y))
    penalty = prepare_penalty(options, data.width).of_columns(data.columns)
    return make_problem(data, data.per_row("y", y), None, loss, penalty)


def _targets(y: ArrayLike, loss: str, n_rows: int) -> Array:
    if loss in REGRESSION_LOSSES:
        return checks.vector("y", y, n_rows, "row")
    labels = np.asarray(y)
    if labels.dtype.kind == "f" and np.any(checks.finite_array("y", labels) % 1):
        raise ValueError(f"y holds fractions, but loss={loss!r} needs classes")
    classes, numbered = np.unique(labels, return_inverse=True)
    if len(classes) < 2 or (len(classes) > 2 and loss != "log_loss"):
        raise ValueError(f"y must have two classes, or more for the log loss; got {len(classes)}")
    return checks.vector("y", 2 * numbered - 1 if len(classes) == 2 else numbered, n_rows, "row")


def plot(comparisons: Comparison | Mapping[str, Comparison], path: PathLike | None = None, x: str = "both") -> Any:
    """Draw suboptimality, with a row for each data set and a column for each subsample. It needs the `plot` extra.

    Parameters
    ----------
    comparisons : Comparison or dict
        One, or one for each data set's name.
    path : path, optional
        A ".png", ".svg" or ".pdf" file to write.
    x : {"epochs", "seconds", "both"}
        The horizontal axis.

    Returns
    -------
    matplotlib.figure.Figure
        The picture.

    Examples
    --------
    >>> from csaga import compare
    >>> found = compare.run([[1], [-2]], [1, 0], fractions=[1], methods=["SAGA"], verbose=0)
    >>> compare.plot(found, x="epochs").axes[0].get_xlabel()
    'epochs'
    """
    named = {"": comparisons} if isinstance(comparisons, Comparison) else comparisons
    axes = ["epochs", "seconds"] if checks.choice("x", x, ("epochs", "seconds", "both")) == "both" else [x]
    figure = plots.comparison_figure(named, axes)
    if path is not None:
        with replacing(path) as stream:
            figure.savefig(stream, format=plots.image_format(path))
    return figure
