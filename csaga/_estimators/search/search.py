"""The search for one l1_ratio: the caller's alphas in full, or a walk down a ladder that the data sets."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from csaga._estimators.search.folds import Fold, Task
from csaga._estimators.search.paths import Paths
from csaga._estimators.search.verdict import Trial, Verdict
from csaga._estimators.search.walk import Ladder, Walk, descent_for_all
from csaga._solver.grid import Span, span_of
from csaga._solver.monitor import Bar

_SPANNED_OUTPUTS = 5  # from the commonest to the rarest; the ladder spans what they ask for
_SCOUTS = 16  # labels that find, on one fold, where the search of many more should start
_SCOUTS_TOL, _SCOUTS_ROWS = 1e-2, 100
# Of the folds' tol, where the scores do not feel it: an L1 gap is about the root of the error, and many labels' errors
# average out.
_LOOSENESS = 10
_FEWEST_LEFT = 3  # alphas that the bar expects of a walk that has not ended


class Search:
    def __init__(self, task: Task, l1_ratio: float, alphas: int | list[float], n_jobs: int | None, bar: Bar) -> None:
        self._task, self.l1_ratio, self._alphas, self._n_jobs, self._bar = task, l1_ratio, alphas, n_jobs, bar
        self._length = len(alphas) if isinstance(alphas, list) else (2 * alphas + 2) // 3  # as far as is known
        self.trials: list[Trial] = []  # from the largest alpha
        self._has_ended = False

    def run(self, folds: Sequence[Fold], later: Sequence["Search"]) -> list[str | None]:
        """Returns each fit's complaint."""
        task, model = self._task, self._task.model
        if (self.l1_ratio == 1 or task.outputs.n_fits >= _SCOUTS) and not isinstance(self._alphas, list):
            task = replace(task, options=replace(task.options, tol=_LOOSENESS * task.options.tol))
        paths = Paths(task, folds, self.l1_ratio, self._n_jobs, self._bar)

        def trial(alpha: float, n_left: int) -> Trial:
            n_alphas = n_left + sum(search._length for search in later)
            self._bar.expect(n_alphas * len(paths.members) + task.outputs.n_fits)
            return paths.trial(alpha)

        if isinstance(self._alphas, list):
            self.trials = [trial(alpha, self._length - k) for k, alpha in enumerate(self._alphas)]
            return paths.complaints
        ladder = Ladder(self._span(), self._alphas)
        if task.is_per_target:
            for rung in descent_for_all(ladder, self.trials):
                self.trials.append(trial(ladder.alpha(rung), max(self._alphas - rung, _FEWEST_LEFT)))
            self._has_ended = len(self.trials) < 2 * self._alphas
            return paths.complaints
        first = self._scouted(folds, ladder)
        walk = Walk(ladder, task.trust, model.one_standard_error, partial(paths.promise, ladder.span))
        for rung in walk.rungs(first):
            n_left = 2 if walk.has_ended else max(self._length - first - len(walk.trials), _FEWEST_LEFT)
            walk.trials[rung] = trial(ladder.alpha(rung), n_left)
        self.trials, self._has_ended = list(walk.verdict.trials), walk.has_ended
        return paths.complaints

    def _ranked(self, count: int) -> list[int]:
        """Outputs of every size."""
        ranked = np.argsort(self._task.outputs.sizes(), kind="stable")
        return np.unique(ranked[np.linspace(0, len(ranked) - 1, count).astype(int)]).tolist()

    def _span(self) -> Span:
        task, data = self._task, self._task.outputs.weighted(self._task.data)
        options = replace(task.options, l1_ratio=self.l1_ratio)
        # With L1, a target's units set its span.
        count = task.outputs.n_fits if task.is_per_target and self.l1_ratio else _SPANNED_OUTPUTS
        problems = (task.outputs.problem(k, data, options, task.offset) for k in self._ranked(count))
        spans = [span_of(problem, self.l1_ratio) for problem in problems]
        released, holds = min(span.released for span in spans), np.min([span.holds for span in spans], axis=0)
        return Span(max(span.top for span in spans), released, holds, spans[0].depth)

    def _scouted(self, folds: Sequence[Fold], ladder: Ladder) -> int:
        """The rung to start from. Above it, many labels would cost much and predict nothing."""
        task = self._task
        is_classifier = task.options.loss_object.is_classification
        if task.outputs.n_fits < _SCOUTS or not is_classifier or len(folds[0].test) < _SCOUTS_ROWS:
            return 0
        rough = replace(task, options=replace(task.options, tol=max(task.options.tol, _SCOUTS_TOL), callback=None))
        paths = Paths(rough, folds[:1], self.l1_ratio, self._n_jobs, self._bar, self._ranked(_SCOUTS))
        walk = Walk(ladder, task.trust, False, partial(paths.promise, ladder.span))
        for rung in walk.rungs():
            self._bar.expect(self._length * len(folds) * task.outputs.n_fits)
            walk.trials[rung] = paths.trial(ladder.alpha(rung))
        return max(sorted(walk.trials)[walk.verdict.best] - 2, 0)

    def advice(self, fit: int | None = None) -> str | None:
        """For all the fits together, or for one."""
        verdict = Verdict([trial if fit is None else trial.of_fit(fit) for trial in self.trials], self._task.trust)
        edge, is_default = verdict.edge(), not isinstance(self._alphas, list)
        if edge is None or (edge == -1 and self._has_ended) or (is_default and edge == 0 and verdict.best > 0):
            return None
        end, way = ("largest", "larger") if edge == 0 else ("smallest", "smaller")
        relation = "is" if verdict.best == edge % len(self.trials) else "scores the same as"
        opening = f"The best alpha, {self.trials[verdict.best].alpha:.3g}, {relation} the {end} that was tried"
        if is_default and edge == 0:
            return f"{opening}, and leaves the model all but empty: no column helped to predict the held-out rows."
        return f"{opening}. A {way} one may score better."
