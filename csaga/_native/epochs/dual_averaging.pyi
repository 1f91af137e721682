from csaga._base.types import Array
from csaga._native.core.views import ProblemView
from csaga._native.epochs.claims import _Team

TILE_SIZE: int
MOST_CACHED_TILES: int

class DualAveragingKernel:
    coef: Array
    mean_gradient: Array
    intercept: Array
    intercept_gradient: Array
    gain: Array
    table: Array
    leverages: Array
    fields: Array
    def __init__(
        self,
        view: ProblemView,
        centre: Array | None,
        factor: Array | None,
        bounds: Array | None,
        is_gradual: bool,
        tiles: Array | None = None,
    ) -> None: ...
    def epoch(
        self, order: Array | None, n_parts: int, likely_change: float, team: _Team | None = None
    ) -> tuple[float, float]: ...
