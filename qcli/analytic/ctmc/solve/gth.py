"""The stationary distribution by GTH elimination (Grassmann, Taksar and Heyman, 1985).

The algorithm never subtracts, so every probability has a small relative error however stiff the
chain is. The states are put in reverse Cuthill-McKee order, which confines the work to a band.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.sparse import csgraph

from qcli.analytic.ctmc.build.generator import Matrix
from qcli.numerics.arrays import Floats

_RESCALE_ABOVE = 1e100


class GTHElimination:
    """GTH elimination of an irreducible generator. `seconds` and `memory` estimate its cost."""

    def __init__(self, generator: Matrix) -> None:
        size = generator.shape[0]
        self._order = csgraph.reverse_cuthill_mckee(generator)
        self._entries = generator[self._order][:, self._order].tocoo()
        ends = self._entries.row, self._entries.col
        first = np.arange(size)
        np.minimum.at(first, np.maximum(*ends), np.minimum(*ends))
        # For each state, the lowest state that it is linked to once all higher ones are eliminated.
        self._first = np.minimum.accumulate(first[::-1])[::-1]
        widths = np.arange(size) - self._first
        self._band = int(widths.max())
        self.seconds = 1.2e-5 * size + 2e-9 * float(np.square(widths, dtype=float).sum())
        self.memory = 8 * size * (2 * self._band + 1)

    def solve(self) -> Floats | None:
        """The steady-state probabilities, or None if they exceed the range of a float."""
        size, band, firsts = len(self._order), self._band, self._first.tolist()
        storage = np.zeros(size * (2 * band + 1))
        rates = as_strided(storage[band:], (size, size), (2 * band * 8, 8))  # valid in the band
        rates[self._entries.row, self._entries.col] = self._entries.data
        weights = np.ones(size)
        with np.errstate(all="ignore"):
            for state in range(size - 1, 0, -1):
                rest = slice(firsts[state], state)
                into, out = rates[rest, state], rates[state, rest]
                into /= out.sum()
                rates[rest, rest] += into[:, None] * out
            for state in range(1, size):
                rest = slice(firsts[state], state)
                weights[state] = weight = weights[rest] @ rates[rest, state]
                if weight > _RESCALE_ABOVE:
                    weights[: state + 1] /= weight
        if not np.isfinite(weights).all():
            return None
        return np.asarray(weights / weights.sum())[np.argsort(self._order)]
