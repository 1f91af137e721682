"""One shard of the rows of X."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from csaga._base.types import Array
from csaga._matrix.design import Design
from csaga._matrix.orders import Order


@dataclass(frozen=True)
class MatrixShard:
    """Some rows of X, with their order and weights. A problem's `Shard` adds their targets."""

    design: Design
    order: Order
    rows: slice | Array  # where they are in the caller's vectors, as the Source brings those
    weight: Array | None  # with a mean of 1 over all shards, unless Data.scaled has changed it

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))  # and nothing cached

    @property
    def weight_column(self) -> Array:
        return np.ones((self.design.shape[0], 1)) if self.weight is None else self.weight[:, None]

    def with_design(self, design: Design) -> Self:
        """The same rows, with other columns."""
        return replace(self, design=design)

    def row_range(self, rows: slice) -> Self:
        """Some consecutive rows, for one thread's share of a pass."""
        return replace(self, design=self.design.part(rows), **self._vectors_of(rows))

    def _vectors_of(self, rows: slice) -> dict[str, Any]:
        return {"weight": None if self.weight is None else self.weight[rows]}
