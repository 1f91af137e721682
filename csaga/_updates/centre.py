"""The columns' means over the earlier rows. A summary measures those that are far from zero from there."""

from typing import NamedTuple, Self

import numpy as np

from csaga._base.types import Array

OFF_CENTRE = 0.25  # a column's squared mean over its mean square. Centring fills it, which at most quadruples it.


class Centre(NamedTuple):
    """Without it, a column that is far from zero would look as well known as the intercept is."""

    columns: Array = np.arange(0)  # in order
    means: Array = np.zeros(0)
    squares: Array = np.zeros(0)  # their means too
    others: Array = np.zeros(0)  # the means of all the columns that are not centred, or of none

    @classmethod
    def of(cls, columns: Array, means: Array, squares: Array) -> Self:
        """The centre of those among these columns that are far from zero."""
        kept = np.flatnonzero(means * means > OFF_CENTRE * squares)
        kept = kept[np.argsort(columns[kept])]
        return cls(columns[kept], means[kept], squares[kept])

    def margin_of_others(self, v: Array) -> Array:
        return self.others @ v[: len(self.others)]

    def others_of(self, width: int) -> Array:
        """A copy of `others`, with zeros for any new columns and for the intercept."""
        return np.concatenate([self.others, np.zeros(width + 1 - len(self.others))])
