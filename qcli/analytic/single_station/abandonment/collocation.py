"""The functional equation of `series.py`, solved by collocation.

The series visits every sum of the patience rates, which is too many with long patience or more than
a few classes. G is smooth, so it is represented by polynomials instead, found one panel at a time
from large s downwards.
"""

from collections.abc import Callable

import numpy as np

from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats
from qcli.numerics.piecewise import (
    POINTS,
    TO_COEFFICIENTS,
    Piecewise,
    panel_basis,
    sample_points,
    truncation_error,
)

_START_MULTIPLE = 1e6  # of the largest rate; beyond it, G(s + theta) - G(s) < 1e-12
_TOLERANCE = 1e-12
_MAX_PANELS = 3_000
_MIN_RELATIVE_WIDTH = 1e-10  # in a narrower panel, rounding would displace the points
_WIDTHS = (1.0, 0.6)  # the widest panel, as a share of its octave, in each of two solutions


def log_transform(
    holding: Callable[[Floats], Floats], patience_rates: Floats, rate: float
) -> tuple[Floats, float]:
    """log G at each patience rate, and its error.

    `holding` gives rate_k D_k(s) with a row for each class, and `rate` is the total arrival rate.
    """
    count = (
        int(np.log2(_START_MULTIPLE * max(rate, patience_rates.max()) / patience_rates.min())) + 1
    )
    edges = patience_rates.min() * 2.0 ** np.arange(count + 1)
    points = sample_points(edges[:-1], edges[1:])
    factors = (
        holding(points.ravel()).reshape(len(patience_rates), count, POINTS) @ TO_COEFFICIENTS.T
    )
    coarse, fine = (
        _Collocation(edges, factors, patience_rates).solution(width)(patience_rates)
        for width in _WIDTHS
    )
    top = float(fine.max())
    return fine, 10 * float(np.abs(coarse - fine).max()) + _TOLERANCE * (1 + top)


class _Collocation:
    """`factors` holds the Chebyshev coefficients of rate_k D_k on each octave between `edges`."""

    def __init__(self, edges: Floats, factors: Floats, patience_rates: Floats) -> None:
        self._edges, self._factors, self._decays = edges, factors, patience_rates
        far = np.zeros((1, POINTS))
        far[0, 0] = -np.log1p(-factors[:, -1].sum())
        self._log_g = Piecewise(edges[-1] * np.array([1.0, 2.0]), far)
        self._tries = 0

    def solution(self, widest: float) -> Piecewise:
        width = np.inf
        for octave in range(len(self._edges) - 2, -1, -1):
            end = self._edges[octave]
            while (high := self._log_g.edges[0]) > end:
                width = min(width, widest * end)
                low = high - width if high - width > end * (1 + 1e-9) else end
                fits = self._add_panel(octave, low, high)
                width = width * 1.3 if fits else (high - low) / 2
        return self._log_g

    def _add_panel(self, octave: int, low: float, high: float) -> bool:
        """Solve on the panel, and keep it if it is accurate. Returns whether it was kept."""
        self._tries += 1
        if self._tries > _MAX_PANELS or high - low < _MIN_RELATIVE_WIDTH * high:
            raise NotApplicableError("the queue is too long for the series")
        s = sample_points(np.array([low]), np.array([high]))[0]
        start, end = self._edges[octave : octave + 2]
        factors = self._factors[:, octave] @ panel_basis(s, start, end).T
        shifted = s + self._decays[:, None]
        within = shifted < high
        # G is found relative to its value at the panel's upper end, to avoid overflow.
        level = float(self._log_g(np.array([high]))[0])
        known = np.where(within, 0.0, factors * np.exp(self._log_g(shifted) - level)).sum(axis=0)
        shifted_basis = panel_basis(np.minimum(shifted, high), low, high)
        own = np.einsum("kp,kpc->pc", factors * within, shifted_basis)
        basis = panel_basis(s, low, high)
        try:
            g = basis @ np.linalg.solve(basis - own, known + np.exp(-level))
        except np.linalg.LinAlgError:  # G grows too fast for so wide a panel
            return False
        if not np.all((g > 0.5) & (g < 100)):
            return False
        row = np.log(g) @ TO_COEFFICIENTS.T
        if max(truncation_error(g @ TO_COEFFICIENTS.T), truncation_error(row)) > 10 * _TOLERANCE * (
            1 + level
        ):
            return False
        row[0] += level
        rows = np.vstack([row, self._log_g.coefficients])
        self._log_g = Piecewise(np.append(low, self._log_g.edges), rows)
        return True
