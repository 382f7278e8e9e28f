"""The equation behind the series, solved on panels: for many unlike classes, or long patience.

The series visits every sum of the decays, which are too many beyond a few classes. G is smooth, so
polynomials can stand for it instead, found one panel after another from large s downwards.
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

_FAR = 1e6  # times the rates: from here on, a step of one decay changes G by less than 1e-12
_TOLERANCE = 1e-12
_MOST_PANELS = 3_000
_NARROWEST = 1e-10  # of s: in less, rounding would spoil the places of the points
_WIDTHS = (1.0, 0.6)  # the most that a panel spans, as a share of its stretch, in two solutions


def log_transform(
    holding: Callable[[Floats], Floats], decays: Floats, rate: float
) -> tuple[Floats, float]:
    """log G at each decay, and its error. `holding` gives rate_k D_k(s), a row for each class."""
    count = int(np.log2(_FAR * max(rate, decays.max()) / decays.min())) + 1
    edges = decays.min() * 2.0 ** np.arange(count + 1)
    points = sample_points(edges[:-1], edges[1:])
    factors = holding(points.ravel()).reshape(len(decays), count, POINTS) @ TO_COEFFICIENTS.T
    coarse, fine = (_Descent(edges, factors, decays).solved(width)(decays) for width in _WIDTHS)
    top = float(fine.max())
    return fine, 10 * float(np.abs(coarse - fine).max()) + _TOLERANCE * (1 + top)


class _Descent:
    """`factors` are the Chebyshev coefficients of each class on each stretch between `edges`."""

    def __init__(self, edges: Floats, factors: Floats, decays: Floats) -> None:
        self._edges, self._factors, self._decays = edges, factors, decays
        far = np.zeros((1, POINTS))
        far[0, 0] = -np.log1p(-factors[:, -1].sum())
        self._log_g = Piecewise(edges[-1] * np.array([1.0, 2.0]), far)
        self._tries = 0

    def solved(self, widest: float) -> Piecewise:
        width = np.inf
        for stretch in range(len(self._edges) - 2, -1, -1):
            end = self._edges[stretch]
            while (high := self._log_g.edges[0]) > end:
                width = min(width, widest * end)
                low = high - width if high - width > end * (1 + 1e-9) else end
                fits = self._add_panel(stretch, low, high)
                width = width * 1.3 if fits else (high - low) / 2
        return self._log_g

    def _add_panel(self, stretch: int, low: float, high: float) -> bool:
        self._tries += 1
        if self._tries > _MOST_PANELS or high - low < _NARROWEST * high:
            raise NotApplicableError("the queue is too long for the series")
        s = sample_points(np.array([low]), np.array([high]))[0]
        start, end = self._edges[stretch : stretch + 2]
        factors = self._factors[:, stretch] @ panel_basis(s, start, end).T
        later = s + self._decays[:, None]
        within = later < high
        # G is found as a multiple of its value at the panel's upper end, lest it overflow.
        level = float(self._log_g(np.array([high]))[0])
        known = np.where(within, 0.0, factors * np.exp(self._log_g(later) - level)).sum(axis=0)
        later_basis = panel_basis(np.minimum(later, high), low, high)
        own = np.einsum("kp,kpc->pc", factors * within, later_basis)
        basis = panel_basis(s, low, high)
        try:
            g = basis @ np.linalg.solve(basis - own, known + np.exp(-level))
        except np.linalg.LinAlgError:  # G soars over so wide a panel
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
