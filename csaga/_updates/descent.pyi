from typing import Any

from csaga._base.types import Array
from csaga._native.core.views import MatrixView, ProblemView

def sweep(
    columns: MatrixView,
    rows: ProblemView,
    order: Array,
    row_curvatures: Array,
    derivatives: Array,
    v: Array,
    diagonal: Array,
    prior: Any,
    tether: Any,
    force: Array,
) -> float: ...
