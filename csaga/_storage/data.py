"""X and its row weights, in shards: what the fits of a path, or of several outputs, share."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from csaga._base import checks
from csaga._base.types import Array
from csaga._matrix.orders import is_fixed
from csaga._storage.shard import MatrixShard
from csaga._storage.sharded import Kept, Sharded
from csaga._storage.statistics import Structure, WeightedStatistics
from csaga._storage.store import Store


class Source:
    """Checks the caller's vectors that have an entry for each row, and brings them to the shards."""

    def __init__(self, n_rows: int) -> None:
        self.n_rows = n_rows

    def locate(self, name: str, values: Any, non_negative: bool = False) -> Any:
        """The whole vector, or a Sharded of its parts."""
        return checks.vector(name, values, self.n_rows, "row", non_negative=non_negative)


@dataclass(frozen=True)
class Data:
    """The rows as the solver reads them. `shards` is the one way to X."""

    shards: Sharded
    n_shards: int
    store: Store
    source: Source
    order_name: str
    structure: Structure
    statistics: WeightedStatistics
    # How these columns stand to the caller's, if they have been chosen, centred and then divided.
    width: int
    columns: Array | None = None
    centre: Array | None = None
    scale: Array | None = None
    mean_weight: float = 1.0  # in the caller's units

    @staticmethod
    def of(
        shards: Sharded, n_shards: int, store: Store, source: Source, order_name: str, structure: Structure
    ) -> "Data":
        """The data of shards that hold the caller's own columns."""
        statistics = WeightedStatistics(shards, structure, source.n_rows)
        return Data(shards, n_shards, store, source, order_name, structure, statistics, structure.n_columns)

    @property
    def n_rows(self) -> int:
        return self.source.n_rows

    @property
    def n_columns(self) -> int:
        return self.structure.n_columns

    @property
    def n_entries(self) -> int:
        return self.structure.n_entries

    @property
    def total_weight(self) -> float:
        return self.mean_weight * self.n_rows

    @property
    def is_dense(self) -> bool:
        return self.structure.is_dense

    @property
    def counts(self) -> Array:
        """The stored entries of each column."""
        return self.structure.counts

    @property
    def scaled_centre(self) -> Array | None:
        """The centre, in the units of these columns."""
        return self.centre if self.centre is None or self.scale is None else self.centre / self.scale

    @property
    def can_visit_rows(self) -> bool:
        """Whether one kernel can take any row at any moment, so that `shards.whole` will serve."""
        return self.n_shards == 1 and self.store.cost(trips=1) == 0

    @property
    def needs_rounds(self) -> bool:
        """Whether epochs must be rounds. Plain ones are quick only in a random order of all the rows."""
        return is_fixed(self.order_name) or not self.can_visit_rows

    def __sizeof__(self) -> int:
        """joblib sends an argument to a Dask worker only once if it is large."""
        return 12 * self.n_entries + 2**10

    def per_row(self, name: str, values: Any, non_negative: bool = False) -> Sharded:
        """One of the caller's vectors, checked and brought to the shards."""
        return self.shards.defer(_arranged, self.source.locate(name, values, non_negative))

    def row_numbers(self) -> Sharded:
        """Each row's number in the caller's X."""
        return self.per_row("rows", np.arange(self.n_rows))

    def with_sample_weight(self, sample_weight: Any) -> "Data":
        """The same matrix with the caller's weights. One number stands for equal ones, as in scikit-learn."""
        if isinstance(sample_weight, Real):
            return replace(self, mean_weight=checks.number("sample_weight", sample_weight, positive=True))
        if sample_weight is not None:
            return self.weighted(self.per_row("sample_weight", sample_weight, non_negative=True))
        return self

    def weighted(self, factors: Sharded) -> "Data":
        """The same matrix, with each row's weight multiplied by its factor, and their mean brought back to 1."""
        weights, extremes = self.shards.map(_multiplied, factors)
        if max(extremes) == 0:
            raise ValueError("sample_weight is all zero: at least one weight must be non-zero")
        if min(extremes) == max(extremes):
            return self._with_weights(None, 1.0, max(extremes))
        weights, total = weights.map(_divided, max(extremes))
        return self._with_weights(weights, total / self.n_rows, max(extremes))

    def scaled(self, factors: Sharded) -> "Data":
        """The same matrix, with each row's weight multiplied by its factor. A heavier row makes no other lighter."""
        return self._with_weights(self.shards.map(_multiplied, factors)[0], 1.0, 1.0)

    def _with_weights(self, weights: Sharded | None, mean: float, unit: float) -> "Data":
        """The weights have been divided by `unit`, and are now divided by `mean`."""
        shards, mean_weight = self.shards.defer(_with_weight, weights, mean), self.mean_weight * float(mean * unit)
        statistics = WeightedStatistics(shards, self.structure, self.n_rows)
        return replace(self, shards=shards, statistics=statistics, mean_weight=mean_weight)

    def with_matrix(self, shards: Sharded, structure: Structure, **changes: Any) -> "Data":
        """The same rows, from a copy that `store` has made."""
        fresh: dict[str, Any] = {
            "store": self.store.holding(shards),
            "statistics": WeightedStatistics(shards, structure, self.n_rows),
        }
        return replace(self, shards=shards, structure=structure, **fresh | changes)


def _arranged(shard: MatrixShard, values: Array) -> Kept:
    return Kept(values[shard.rows])


def _multiplied(shard: MatrixShard, factors: Array) -> tuple[Kept, list[float]]:
    weight = factors if shard.weight is None else factors * shard.weight
    return Kept(weight), [weight.min(), weight.max()]


def _divided(weight: Array, largest: float) -> tuple[Kept, float]:
    weight = weight / largest
    return Kept(weight), weight.sum()


def _with_weight(shard: MatrixShard, weight: Array | None, mean: float) -> Kept:
    return Kept(replace(shard, weight=None if weight is None else weight / mean))
