from csaga._base.types import Array
from csaga._native.core.views import ProblemView
from csaga._native.epochs.claims import _Team

class RidgeKernel:
    point: Array
    coef: Array
    intercept: Array
    table: Array
    slacks: Array | None
    def __init__(self, view: ProblemView, slacks: Array | None) -> None: ...
    def load(
        self, point: Array, table: Array | None, gradient: Array | None, gain: float, intercept_gain: float
    ) -> None: ...
    def gradient(self) -> Array: ...
    def epoch(
        self, order: Array, gain: float, kept: float, intercept_gain: float, n_parts: int, team: _Team | None = None
    ) -> tuple[float, float, float]: ...
