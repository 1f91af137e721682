from csaga._core import ProblemView
from csaga._types import Array

def due_rows(view: ProblemView, table: Array, sizes: Array, epoch: int) -> Array: ...
