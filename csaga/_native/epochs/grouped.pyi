from csaga._base.types import Array
from csaga._native.core.views import ProblemView

class GroupKernel:
    coef: Array
    mean_gradient: Array
    intercept: Array
    intercept_gradient: Array
    gain: Array
    table: Array
    leverages: Array
    def __init__(
        self,
        view: ProblemView,
        numbers: Array,
        is_joint: bool,
        threshold: Array,
        ridge: Array,
        centre: Array | None,
        bounds: Array | None,
    ) -> None: ...
    def epoch(self, order: Array | None, n_parts: int, likely_change: float) -> tuple[float, float]: ...
