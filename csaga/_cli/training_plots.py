"""What `csaga train --plot` draws."""

from typing import Any

import numpy as np

from csaga._cli.labels import TrainingFile
from csaga._cli.names import printable
from csaga._model.losses.by_name import LOG_LINK_LOSSES
from csaga._paper.plots import new_figure
from csaga._solver.monitor import Bar

_MOST_NAMED = 8  # curves; the others are grey
_MOST_DRAWN = 200
_LONGEST_NAME = 32


def score_name(model: Any) -> str:
    return model.scoring or (
        "accuracy" if hasattr(model, "classes_") else "d2" if model.loss in LOG_LINK_LOSSES else "r2"
    )


def convergence(model: Any, source: TrainingFile) -> Any:
    from matplotlib.ticker import MaxNLocator

    figure = new_figure(7.2, 4)
    axes = figure.subplots()
    histories = model.history_ if isinstance(model.history_, list) else [model.history_]
    names = [f"class {text}" for text in source.label_text] if len(histories) > 1 else ["the fit"]
    slowest = np.argsort([-history["epoch"][-1] for history in histories], kind="stable")
    _curves(axes, [(names[k], histories[k]["epoch"], histories[k]["gap"].clip(min=1e-17)) for k in slowest], marker=".")
    steps = np.concatenate([history[history["stage"] == "newton"] for history in histories])
    if len(steps):
        axes.plot(
            steps["epoch"], steps["gap"].clip(min=1e-17), "o", color="black", fillstyle="none", label="Newton step"
        )
    if model.tol > 0:
        axes.axhline(model.tol, linestyle="--", color="grey", label="tol")
    measure = "duality gap" if model.gap_kind_ == "duality" else "optimality residual"
    axes.set(xlabel="iteration", ylabel=measure, yscale="log")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    return _finished(figure, axes)


def search(
    model: Any, source: TrainingFile, titles: list[str] | None, fit_arguments: tuple[Any, ...], shows_progress: bool
) -> Any:
    """The score against alpha, and with L1 the weights' paths too."""
    has_paths = model.l1_ratio_ > 0
    figure = new_figure(7.6, 7 if has_paths else 4)
    panels = figure.subplots(1 + has_paths, sharex=True, squeeze=False)[:, 0]
    scores = np.ma.masked_invalid(model.scores_)
    means, errors = scores.mean(axis=1), scores.std(axis=1, ddof=1) / np.sqrt(scores.shape[1])
    panels[0].errorbar(
        model.alphas_,
        means.filled(np.nan),
        errors.filled(0),
        marker="o",
        markersize=4,
        capsize=2,
        label="mean ± standard error",
    )
    panels[0].set(ylabel=f"held-out {score_name(model)}", xscale="log")
    if has_paths:
        with Bar(len(model.alphas_), shows_progress, "plot") as bar:
            _paths(panels[1], model, source, titles, fit_arguments, bar)
    for axes in panels:
        axes.axvline(model.alpha_, linestyle="--", color="grey", label=f"chosen: {model.alpha_:.3g}")
    panels[-1].set_xlabel("alpha")
    panels[-1].tick_params(axis="x", which="minor", labelbottom=False)
    return _finished(figure, *panels)


def _paths(
    axes: Any, model: Any, source: TrainingFile, titles: list[str] | None, fit_arguments: tuple[Any, ...], bar: Bar
) -> None:
    """The paths of the weights that are largest in the chosen model."""
    from csaga._estimators.public import SAGAClassifier, SAGARegressor

    plain = (SAGAClassifier if hasattr(model, "classes_") else SAGARegressor)(warm_start=True)
    plain.set_params(**{name: value for name, value in model.get_params().items() if name in plain.get_params()})
    plain.prune, sizes = 0.0, np.abs(model._dense_coef()).ravel()
    drawn = np.argsort(-sizes, kind="stable")[: min(_MOST_DRAWN, max(np.count_nonzero(sizes), _MOST_NAMED))]
    paths = []
    for alpha in model.alphas_:
        paths.append(plain.set_params(alpha=alpha).fit(*fit_arguments).coef_.ravel()[drawn])
        bar.fill(1)
    names = []
    for row, column in zip(*np.divmod(drawn, model.n_features_in_), strict=True):
        owner = f", class {source.label_text[row]}" if sizes.size > model.n_features_in_ else ""
        title = printable(titles[column]).strip() if titles else ""
        title = title if len(title) <= _LONGEST_NAME else title[: _LONGEST_NAME - 3] + "..."
        names.append((title or f"feature {column + source.index_base}") + owner)
    _curves(axes, [(name, model.alphas_, path) for name, path in zip(names, np.transpose(paths), strict=True)])
    axes.set_ylabel("weight")


def _curves(axes: Any, curves: list[tuple[str, Any, Any]], **style: Any) -> None:
    for k, (name, x, y) in enumerate(curves):
        if k < _MOST_NAMED:
            axes.plot(x, y, label=" " * name.startswith("_") + name, **style)  # a legend hides what starts with _
        else:
            label = f"{len(curves) - _MOST_NAMED} more" if k == _MOST_NAMED else None
            axes.plot(x, y, color="#cccccc", linewidth=0.8, zorder=1, label=label)


def _finished(figure: Any, *panels: Any) -> Any:
    for axes in panels:
        axes.grid(alpha=0.25)
        for text in axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9).get_texts():
            text.set(parse_math=False, usetex=False)
    return figure
