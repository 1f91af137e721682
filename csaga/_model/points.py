"""A point that is stored by its rows in use. With L1 and many classes, the whole of it would not fit in memory."""

from dataclasses import dataclass

import numpy as np

from csaga._base.types import Array, cached


@dataclass(frozen=True)
class SparsePoint:
    """Some rows of a point, of which the last is the intercept's. The others are zero."""

    values: Array
    places: Array | None = None  # increasing; None for all

    @cached
    def whole(self) -> Array:
        return self.at(None)

    @property
    def columns(self) -> Array | None:
        return None if self.places is None else self.places[:-1]

    def at(self, places: Array | None, fill: float = 0.0) -> Array:
        """Any rows of the point, or all. Those that it lacks get `fill`."""
        if places is self.places:
            return self.values
        if self.places is None:
            return self.values[places]
        found = np.full((self.places[-1] + 1 if places is None else len(places), self.values.shape[1]), fill)
        if places is None:
            found[self.places] = self.values
        else:
            positions = np.searchsorted(places, self.places)
            is_wanted = places[positions] == self.places
            found[positions[is_wanted]] = self.values[is_wanted]
        return found

    def support(self) -> Array:
        """Where the coefficients that are not zero are, in the flattened whole."""
        rows, outputs = np.nonzero(self.values[:-1])
        return (rows if self.places is None else self.places[rows]) * self.values.shape[1] + outputs
