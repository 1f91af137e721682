"""What `csaga train --plot` draws."""

from typing import Any

import numpy as np

from csaga._cli.labels import TrainingFile
from csaga._paper.plots import new_figure
from csaga._plots.alphas import MOST_DRAWN, draw_paths, draw_search, mark_choices
from csaga._plots.curves import MOST_NAMED, draw_curves, shortened, with_legend
from csaga._solver.monitor import Bar


def convergence(model: Any, source: TrainingFile) -> Any:
    from matplotlib.ticker import MaxNLocator

    figure = new_figure(7.2, 4)
    axes = figure.subplots()
    histories = model.history_ if isinstance(model.history_, list) else [model.history_]
    names = [f"class {text}" for text in source.label_text] if len(histories) > 1 else ["the fit"]
    slowest = np.argsort([-history["epoch"][-1] for history in histories], kind="stable")
    draw_curves(
        axes, [(names[k], histories[k]["epoch"], histories[k]["gap"].clip(min=1e-17)) for k in slowest], marker="."
    )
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
    with_legend(axes)
    return figure


def search(
    model: Any, source: TrainingFile, titles: list[str] | None, fit_arguments: tuple[Any, ...], shows_progress: bool
) -> Any:
    """The score against alpha, and with L1 the weights' paths too."""
    has_paths = model.l1_ratio_ > 0
    figure = new_figure(7.6, 7 if has_paths else 4)
    panels = figure.subplots(1 + has_paths, sharex=True, squeeze=False)[:, 0]
    draw_search(panels[0], model, shows_loss=False).label_outer()
    if has_paths:
        with Bar(len(model.alphas_), shows_progress, "plot") as bar:
            _paths(panels[1], model, source, titles, fit_arguments, bar)
        mark_choices(panels[1], model)
        with_legend(panels[1])
    return figure


def _paths(
    axes: Any, model: Any, source: TrainingFile, titles: list[str] | None, fit_arguments: tuple[Any, ...], bar: Bar
) -> None:
    """The paths of the weights that are largest in the chosen model."""
    from csaga._estimators.public import SAGAClassifier, SAGARegressor

    plain = (SAGAClassifier if hasattr(model, "classes_") else SAGARegressor)(warm_start=True)
    plain.set_params(**{name: value for name, value in model.get_params().items() if name in plain.get_params()})
    plain.prune, sizes = 0.0, np.abs(model._dense_coef()).ravel()
    drawn = np.argsort(-sizes, kind="stable")[: min(MOST_DRAWN, max(np.count_nonzero(sizes), MOST_NAMED))]
    paths = []
    for alpha in model.alphas_:
        paths.append(plain.set_params(alpha=alpha).fit(*fit_arguments).coef_.ravel()[drawn])
        bar.fill(1)

    def name_of(entry: int) -> str:
        row, column = divmod(entry, model.n_features_in_)
        owner = f", class {source.label_text[row]}" if sizes.size > model.n_features_in_ else ""
        return ((titles and shortened(titles[column])) or f"feature {column + source.index_base}") + owner

    draw_paths(axes, model.alphas_, np.array(paths), drawn, name_of)
