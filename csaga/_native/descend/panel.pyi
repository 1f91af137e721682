from csaga._base.types import Array
from csaga._native.core.views import ProblemView

N_LANES: int

def epoch(
    view: ProblemView,
    fields: Array,
    records: Array,
    previous: Array,
    order: Array,
    step: float,
    intercept_step: float,
    share: float,
) -> Array: ...
def activities(view: ProblemView, records: Array) -> Array: ...
