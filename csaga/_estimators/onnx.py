"""Teaches skl2onnx to convert the estimators."""

from typing import Any

import numpy as np

from csaga._base import checks
from csaga._estimators.classifier import Classifier
from csaga._estimators.onnx_wrappers import check_wrappers
from csaga._estimators.public import ESTIMATORS
from csaga._model.losses.by_name import LOG_LINK_LOSSES


def register_onnx_converters() -> None:
    """Let skl2onnx convert csaga's estimators, alone or in a pipeline. It needs the `onnx` extra.

    A regressor's graph has one output, its prediction without any offset. A classifier's has the labels, and then the
    probabilities, or the margins if the loss has none, as a matrix with a column for each class.
    A meta-estimator whose graph would differ from it is refused with a NotImplementedError.

    Examples
    --------
    >>> import csaga, numpy, onnxruntime, skl2onnx
    >>> csaga.register_onnx_converters()
    >>> X = numpy.array([[-1], [1]], dtype="float32")
    >>> graph = skl2onnx.to_onnx(csaga.SAGAClassifier().fit(X, [3, 7]), X)
    >>> onnxruntime.InferenceSession(graph.SerializeToString()).run(None, {"X": X})[0].tolist()
    [3, 7]
    """
    try:
        from skl2onnx import update_registered_converter
    except Exception as error:
        need = "ONNX export needs skl2onnx, and a scikit-learn that it supports (below 1.10, for skl2onnx 1.20)"
        raise checks.missing_extra(need, "onnx", error) from error
    for name, kind in ESTIMATORS.items():
        options = {"zipmap": [False], "raw_scores": [False, True]} if issubclass(kind, Classifier) else None
        update_registered_converter(kind, f"Csaga{name}", _shapes, _convert, parser=_parse, options=options)


def _parse(scope: Any, model: Any, inputs: list[Any], custom_parsers: Any = None) -> list[Any]:
    from skl2onnx.common.data_types import DoubleTensorType, FloatTensorType, Int64TensorType, StringTensorType

    if hasattr(model, "thresholds_"):
        raise NotImplementedError(
            "a graph's labels would ignore thresholds_: delete those, and apply them to its margins"
        )
    operator = scope.declare_local_operator(f"Csaga{type(model).__name__}", model)
    operator.inputs = inputs
    numbers = DoubleTensorType if isinstance(inputs[0].type, DoubleTensorType) else FloatTensorType
    outputs = {"variable": numbers}
    if isinstance(model, Classifier):
        outputs = {
            "label": StringTensorType if _labels(model).dtype == object else Int64TensorType,
            "probabilities": numbers,
        }
    for name, kind in outputs.items():
        operator.outputs.append(scope.declare_local_variable(name, kind()))
    return operator.outputs


def _labels(model: Classifier) -> Any:
    is_text = any(isinstance(label, str) for label in model.classes_.tolist())
    return model.classes_.astype(object if is_text else np.int64)


def _shapes(operator: Any) -> None:
    model, n_rows = operator.raw_operator, operator.inputs[0].get_first_dimension()
    is_classifier = isinstance(model, Classifier)
    shape = [n_rows, len(model.classes_) if is_classifier else np.size(model.intercept_)]
    operator.outputs[-1].type.shape = shape
    if is_classifier:
        operator.outputs[0].type.shape = shape if model._scheme == "multilabel" else [n_rows]


def _columns(operator: Any) -> list[Any]:
    """A data frame arrives as one input for each column, in the frame's order, which need not be the model's."""
    model, parts = operator.raw_operator, list(operator.inputs)
    widths: list[Any] = [part.type.shape[-1] if len(part.type.shape) > 1 else None for part in parts]
    if all(isinstance(width, int) for width in widths) and sum(widths) != model.n_features_in_:
        raise ValueError(f"the graph gives {sum(widths)} columns to a model of {model.n_features_in_}")
    by_name, names = {part.raw_name: part for part in parts}, list(getattr(model, "feature_names_in_", []))
    return [by_name[name] for name in names] if set(names) == set(by_name) else parts


def _convert(scope: Any, operator: Any, container: Any) -> None:
    from onnx import TensorProto
    from onnx.helper import np_dtype_to_tensor_dtype
    from skl2onnx.common.data_types import Int64TensorType, guess_numpy_type

    model, dtype = operator.raw_operator, np.dtype(guess_numpy_type(operator.outputs[-1].type))
    if dtype.kind != "f":
        raise NotImplementedError(f"a meta-estimator's graph would round its scores to {dtype}: give it float input")
    check_wrappers(model, [other.raw_operator for other in scope.operators.values()])
    code = np_dtype_to_tensor_dtype(dtype)

    def constant(value: Any, kind: Any = dtype) -> str:
        array, name = np.asarray(value, kind), scope.get_unique_variable_name("constant")
        container.add_initializer(
            name, np_dtype_to_tensor_dtype(array.dtype), list(array.shape), array.ravel().tolist()
        )
        return name

    def node(kind: str, *inputs: str, output: Any = None, **attributes: Any) -> str:
        name = scope.get_unique_variable_name(kind.lower()) if output is None else output.full_name
        container.add_node(kind, list(inputs), [name], name=scope.get_unique_operator_name(kind), **attributes)
        return name

    coef, intercept = np.atleast_2d(model._dense_coef()), np.atleast_1d(model.intercept_)
    if isinstance(model, Classifier) and model._scheme == "binary":
        coef, intercept = np.vstack([-coef, coef]), np.append(-intercept, intercept)
    rows = node("Concat", *(node("Cast", part.full_name, to=code) for part in _columns(operator)), axis=1)
    margins = node("Add", node("MatMul", rows, constant(coef.T)), constant(intercept))
    if not isinstance(model, Classifier):
        node("Exp" if model.loss in LOG_LINK_LOSSES else "Identity", margins, output=operator.outputs[0])
        return

    if model._scheme == "multilabel":
        node("Cast", node("Greater", margins, constant(0)), output=operator.outputs[0], to=TensorProto.INT64)
    else:
        labels = _labels(model)
        if labels.dtype == object and isinstance(operator.outputs[0].type, Int64TensorType):
            labels = np.arange(len(labels))  # for a meta-estimator, which names the classes itself
        choices = constant([text.encode() for text in labels] if labels.dtype == object else labels, labels.dtype)
        node("Gather", choices, node("ArgMax", margins, axis=1, keepdims=0), output=operator.outputs[0], axis=0)
    scores, is_raw = margins, container.get_options(model, {"raw_scores": False})["raw_scores"]
    if model._scheme == "multinomial" and not is_raw:
        scores = node("Softmax", margins, axis=1)
    elif hasattr(model, "predict_proba") and not is_raw:
        if model.loss == "log_loss":  # Sigmoid is approximate in the tail, where a row that no class claims lies
            scores = node("Reciprocal", node("Add", node("Exp", node("Neg", margins)), constant(1)))
        else:
            scores = node(
                "Max",
                node("Min", node("Mul", node("Add", margins, constant(1)), constant(0.5)), constant(1)),
                constant(0),
            )
        if model._scheme != "multilabel":
            scores = node("Add", scores, constant(np.finfo(dtype).tiny))  # so that such a row is shared evenly
            scores = node("Div", scores, node("MatMul", scores, constant(np.ones((len(coef), 1)))))
    node("Identity", scores, output=operator.outputs[1])
