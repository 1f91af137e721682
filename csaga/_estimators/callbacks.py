"""scikit-learn's `set_callbacks`, where the installed version has it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from csaga._solver.monitor import Progress
from csaga._solver.options import Options

try:
    from sklearn.callback import CallbackSupportMixin as CallbackSupport
    from sklearn.callback import with_callbacks
except ImportError:

    class CallbackSupport:  # type: ignore[no-redef]
        pass


class Report:
    """Tells nobody."""

    def options_for(self, options: Options, n_fits: int) -> Sequence[Options]:
        return [options] * n_fits


class _Tasks(Report):
    """The fit is a task. So is each iteration, under a task for its output if there are several."""

    def __init__(self, model: Any, root: Any, arguments: dict[str, Any]) -> None:
        self._model, self._root, self._arguments = model, root, arguments
        self.outputs: list[Any] = []

    def options_for(self, options: Options, n_fits: int) -> Sequence[Options]:
        if n_fits > 1:
            self.outputs = [self._root.subcontext("output", max_subtasks=None) for _ in range(n_fits)]
        for context in self.outputs:
            context.call_on_fit_task_begin(**self._arguments)
        contexts = self.outputs or [self._root]
        return [replace(options, callback=partial(self._iterated, context, options.callback)) for context in contexts]

    def _iterated(self, parent: Any, own_callback: Any, progress: Progress) -> bool:
        point = None if self.outputs else lambda: self._model._point([progress])  # one output is no model
        context = parent.subcontext("iteration").call_on_fit_task_begin(**self._arguments)
        stops = context.call_on_fit_task_end(**self._arguments, reconstruction_attributes=point)
        return bool(own_callback is not None and own_callback(progress)) or stops


@contextmanager
def reporting(model: Any, X: Any, y: Any, sample_weight: Any, n_fits: int) -> Iterator[Report]:
    if not getattr(model, "_skl_callbacks", None):
        yield Report()
        return
    metadata = None if sample_weight is None else {"sample_weight": sample_weight}
    arguments = {"estimator": model, "X": X, "y": y, "metadata": metadata}
    try:
        root = model._init_callback_context(max_subtasks=n_fits if n_fits > 1 else None)
        tasks = _Tasks(model, root.call_on_fit_task_begin(**arguments), arguments)
        yield tasks
        for context in tasks.outputs:
            context.call_on_fit_task_end(**arguments)
        root.call_on_fit_task_end(**arguments, reconstruction_attributes={})
    finally:
        with_callbacks(lambda _: None)(model)  # the public way to their teardown
