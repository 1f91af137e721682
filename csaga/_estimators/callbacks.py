"""scikit-learn's `set_callbacks`, where the installed version has it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from sklearn import config_context, get_config
from sklearn.utils.metadata_routing import MetadataRouter, process_routing

from csaga._solver.monitor import Progress
from csaga._solver.options import Options

try:
    from sklearn.callback import CallbackSupportMixin as CallbackSupport
    from sklearn.callback import with_callbacks
except ImportError:

    class CallbackSupport:  # type: ignore[no-redef]
        pass


class Report:
    """The reporter of a fit without callbacks, which tells nobody."""

    def options_for(self, options: Sequence[Options]) -> Sequence[Options]:
        return options


class _Tasks(Report):
    """The fit is a task. So is each iteration, under a task for its output if there are several."""

    def __init__(self, model: Any, root: Any, at_begin: dict[str, Any], at_end: dict[str, Any]) -> None:
        self._model, self._root, self._at_begin, self._at_end = model, root, at_begin, at_end
        self.outputs: list[Any] = []

    def options_for(self, options: Sequence[Options]) -> Sequence[Options]:
        if len(options) > 1:
            self.outputs = [self._root.subcontext("output", max_subtasks=None) for _ in options]
        for context in self.outputs:
            context.call_on_fit_task_begin(**self._at_begin)
        contexts = self.outputs or [self._root]
        settings = get_config()  # each thread has its own
        return [
            replace(own, callback=partial(self._iterated, context, own.callback, settings))
            for own, context in zip(options, contexts, strict=True)
        ]

    def _iterated(self, parent: Any, own_callback: Any, settings: dict[str, Any], progress: Progress) -> bool:
        point = None if self.outputs else lambda: self._model._point([progress])  # one output is no model
        with config_context(**settings):
            context = parent.subcontext("iteration").call_on_fit_task_begin(**self._at_begin)
            stops = context.call_on_fit_task_end(**self._at_end, reconstruction_attributes=point)
        return bool(own_callback is not None and own_callback(progress)) or stops


def _routes_to_callbacks(model: Any) -> bool:
    """Whether callbacks take routed metadata.

    From scikit-learn 1.10 on, a callback asks for its metadata, as an estimator does.
    """
    return hasattr(model, "_add_callback_routing")


def with_callback_routing(model: Any, request: Any) -> Any:
    """The model's routing, given its own requests."""
    if not _routes_to_callbacks(model):
        return request
    return model._add_callback_routing(MetadataRouter(owner=model).add_self_request(request))


def check_metadata(model: Any, metadata: dict[str, Any]) -> None:
    """Refuses keywords that nobody has requested. `fit` takes further keywords only to pass them on."""
    if metadata and not (_routes_to_callbacks(model) and get_config()["enable_metadata_routing"]):
        raise TypeError(f"{type(model).__name__}.fit() got an unexpected keyword argument {next(iter(metadata))!r}")
    if metadata:
        process_routing(model, "fit", **metadata)


def _routed(model: Any, sample_weight: Any, metadata: dict[str, Any]) -> tuple[Any, Any]:
    """What the callbacks get when a task begins, and when it ends."""
    weights = {} if sample_weight is None else {"sample_weight": sample_weight}
    if not (_routes_to_callbacks(model) and get_config()["enable_metadata_routing"] and (weights or metadata)):
        return weights or None, weights or None
    routed = process_routing(model, "fit", **weights, **metadata).callback
    return routed.on_fit_task_begin, routed.on_fit_task_end


@contextmanager
def reporting(
    model: Any, X: Any, y: Any, sample_weight: Any, metadata: dict[str, Any], n_fits: int
) -> Iterator[Report]:
    if not getattr(model, "_skl_callbacks", None):
        yield Report()
        return
    at_begin, at_end = (
        {"estimator": model, "X": X, "y": y, "metadata": own} for own in _routed(model, sample_weight, metadata)
    )
    try:
        root = model._init_callback_context(max_subtasks=n_fits if n_fits > 1 else None)
        tasks = _Tasks(model, root.call_on_fit_task_begin(**at_begin), at_begin, at_end)
        yield tasks
        for context in tasks.outputs:
            context.call_on_fit_task_end(**at_end)
        root.call_on_fit_task_end(**at_end, reconstruction_attributes={})
    finally:
        with_callbacks(lambda _: None)(model)  # the public way to their teardown
