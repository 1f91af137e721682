"""The held-out loss and the weights against alpha, as glmnet draws them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from csaga._base.types import Array
from csaga._model.losses.by_name import LOG_LINK_LOSSES
from csaga._plots.curves import MOST_NAMED, draw_curves, given_or_new, shortened, with_legend
from csaga._solver.result import Result

MOST_DRAWN = 200  # paths
_MOST_COUNTS = 10  # along the top


def plot_search(estimator: Any, ax: Any = None) -> Any:
    """Draw a search's held-out loss against alpha, with its standard errors, its choices and its non-zero weights.

    If the search was given a `scoring`, it draws that instead.

    Parameters
    ----------
    estimator : SAGAClassifierCV or SAGARegressorCV
        A fitted one, or a pipeline that ends in one.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure of pyplot's.

    Returns
    -------
    matplotlib.axes.Axes
        Where it drew.

    Examples
    --------
    >>> import csaga
    >>> from matplotlib.figure import Figure
    >>> search = csaga.SAGAClassifierCV(l1_ratio=1).fit(*csaga.datasets.make_text_classification(1000, 500))
    >>> csaga.plot_search(search, Figure().subplots()).get_ylabel()
    'held-out loss'
    """
    model = estimator[-1] if hasattr(estimator, "steps") else estimator
    if not hasattr(model, "alphas_"):
        raise ValueError(f"estimator must be a fitted SAGAClassifierCV or SAGARegressorCV; got {model!r}")
    shows_loss = hasattr(model, "losses_") and (model.scoring is None or np.ndim(model.alpha_) > 0)
    return draw_search(given_or_new(ax), model, shows_loss)


def score_name(model: Any) -> str:
    if model.scoring is not None:
        return model.scoring if isinstance(model.scoring, str) else "score"
    is_r2 = isinstance(model.loss, str) and model.loss not in LOG_LINK_LOSSES
    return "accuracy" if hasattr(model, "classes_") else "r2" if is_r2 else "d2"


def draw_search(axes: Any, model: Any, shows_loss: bool) -> Any:
    """A curve for each l1_ratio, and for each target that has an alpha of its own."""
    ratios, grids = np.atleast_1d(model.l1_ratio), np.atleast_2d(model.alphas_)
    values = np.ma.masked_invalid(model.losses_ if shows_loss else model.scores_)
    values = values.reshape(*grids.shape, model.scores_.shape[-1], -1)
    means, errors = values.mean(axis=2), values.std(axis=2, ddof=1) / np.sqrt(values.shape[2])
    is_per_target = np.ndim(model.alpha_) > 0
    for at, k in np.ndindex(len(grids), values.shape[-1]):
        names = [f"l1_ratio {ratios[at]:g}"] * (len(grids) > 1) + [f"target {k}"] * is_per_target
        label = (", ".join(names) or "mean ± standard error") if k < MOST_NAMED else None
        curve = grids[at], means[at, :, k].filled(np.nan), errors[at, :, k].filled(0)
        colour = axes.errorbar(*curve, marker="o", markersize=4, capsize=2, label=label)[0].get_color()
        if is_per_target and ratios[at] == model.l1_ratio_[k]:
            axes.axvline(model.alpha_[k], linestyle="--", color=colour)
    axes.set(ylabel="held-out loss" if shows_loss else f"held-out {score_name(model)}")
    _along_alpha(axes)
    if not is_per_target:
        mark_choices(axes, model)
        if hasattr(model, "n_nonzero_") and model.l1_ratio_ > 0:
            at = ratios.tolist().index(model.l1_ratio_)
            _counts_along_the_top(axes, grids[at], np.atleast_2d(model.n_nonzero_)[at])
    return with_legend(axes)


def mark_choices(axes: Any, model: Any) -> None:
    """A model from before version 0.5 has only the alpha that it took."""
    if not hasattr(model, "best_alpha_"):
        axes.axvline(model.alpha_, linestyle="--", color="grey", label=f"chosen: {model.alpha_:.3g}")
        return
    best, simplest = model.best_alpha_, model.one_standard_error_alpha_
    axes.axvline(best, linestyle="--", color="grey", label=f"best: {best:.3g}")
    axes.axvline(simplest, linestyle=":", color="grey", label=f"one standard error: {simplest:.3g}")


def plot_path(results: Sequence[Result], ax: Any = None, feature_names: Sequence[Any] | None = None) -> Any:
    """Draw the weights against alpha, with the names of the largest and the number that are not zero.

    Parameters
    ----------
    results : list of Result
        From `solve_path`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure of pyplot's.
    feature_names : list of str, optional
        One for each column. By default they are those of a data frame, or else the columns' numbers.

    Returns
    -------
    matplotlib.axes.Axes
        Where it drew.

    Examples
    --------
    >>> import csaga
    >>> from matplotlib.figure import Figure
    >>> path = csaga.solve_path([[1, 0], [0, 1], [0, 0]], [3, 1, 0], loss="squared_error", l1_ratio=1)
    >>> csaga.plot_path(path, Figure().subplots(), ["age", "size"]).get_legend_handles_labels()[1]
    ['age', 'size']
    """
    if (
        isinstance(results, Result)
        or not (results := list(results))
        or not all(isinstance(own, Result) for own in results)
    ):
        raise ValueError("results must be a list of Result, such as solve_path returns")
    results.sort(key=lambda result: -result.alpha)
    names, shape = results[0].feature_names if feature_names is None else list(feature_names), results[0].coef.shape
    if any(result.coef.shape != shape for result in results):
        raise ValueError("results must be of one problem, but their weights differ in shape")
    if names is not None and len(names) != shape[-1]:
        raise ValueError(f"feature_names must have a name for each of the {shape[-1]} columns; got {len(names)}")
    sizes = np.sum([np.abs(result.coef).ravel() for result in results], axis=0)
    drawn = np.argsort(-sizes, kind="stable")[: min(MOST_DRAWN, max(np.count_nonzero(sizes), 1))]

    def name_of(entry: int) -> str:
        output, column = divmod(entry, shape[-1])
        name = f"feature {column}" if names is None else shortened(names[column])
        return f"{name}, output {output}" if len(shape) > 1 else name

    axes, alphas = given_or_new(ax), np.array([result.alpha for result in results])
    draw_paths(axes, alphas, np.array([result.coef.ravel()[drawn] for result in results]), drawn, name_of)
    _counts_along_the_top(axes, alphas, np.array([np.count_nonzero(result.coef) for result in results]))
    return with_legend(axes)


def draw_paths(axes: Any, alphas: Array, paths: Array, entries: Array, name_of: Callable[[int], str]) -> None:
    """`paths` has a column for each of these entries of the flattened weights."""
    draw_curves(axes, [(name_of(entry), alphas, path) for entry, path in zip(entries.tolist(), paths.T, strict=True)])
    axes.set_ylabel("weight")
    _along_alpha(axes)


def _along_alpha(axes: Any) -> None:
    axes.set_xscale("log", nonpositive="mask")
    axes.set_xlabel("alpha")
    axes.tick_params(axis="x", which="minor", labelbottom=False)


def _counts_along_the_top(axes: Any, alphas: Array, counts: Array) -> None:
    """At alphas that are far enough apart for their labels."""
    logs, shown = np.log(alphas[is_drawn := alphas > 0]), [0]
    if not len(logs):
        return
    for at in range(1, len(logs)):
        shown += [at] * bool(logs[shown[-1]] - logs[at] > np.ptp(logs) / _MOST_COUNTS)
    top = axes.secondary_xaxis("top", xlabel="non-zero weights")
    top.set_xticks(alphas[is_drawn][shown], [f"{count:.0f}" for count in counts[is_drawn][shown]])
    top.minorticks_off()
