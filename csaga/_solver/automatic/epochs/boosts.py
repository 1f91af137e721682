"""Longer steps for the few weights that hold a fit back, as in Rprop (Riedmiller and Braun 1993).

With L1, two nearly equal columns trade their weight at a steady pace until one is at zero, and a column that separates
its rows creeps outwards. A step that suits the rest takes a hundred epochs over that. Boosting only these weights makes
only their rows stiffer, and saves up to two thirds of the epochs.
"""

import numpy as np

from csaga._base.types import Array
from csaga._model.points import SparsePoint
from csaga._solver import settings
from csaga._solver.automatic.working_set import WorkingSet


class Boosts:
    """A longer step for each weight.

    `factors` multiply the steps of a working set's coefficients. They start as those of an `earlier` set ended.
    """

    _factors: SparsePoint

    def __init__(self, working: WorkingSet, earlier: "Boosts | None") -> None:
        factors = np.ones(working.problem.shape) if earlier is None else earlier._factors.at(working.places, fill=1.0)
        self._factors, self.factors = SparsePoint(factors, working.places), factors[:-1]
        self._last_move: Array | None = None
        self._steady_epochs = np.zeros(self.factors.shape, np.int8)

    def forget(self) -> None:
        self.factors[:] = 1

    def follow(self, move: Array) -> None:
        """Adapts the factors to an epoch's move."""
        last, self._last_move = self._last_move, move
        if last is None:
            return
        agreement = move * last
        is_steady = agreement > settings.STEADY_SHARE * last * last
        self._steady_epochs = np.minimum(self._steady_epochs + 1, settings.STEADY_EPOCHS) * is_steady
        self.factors[self._steady_epochs == settings.STEADY_EPOCHS] *= settings.BOOST_GROWTH
        self.factors[agreement < 0] *= settings.BOOST_CUT
        np.clip(self.factors, 1.0, settings.MOST_BOOST, out=self.factors)
