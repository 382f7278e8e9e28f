"""Adaptive Gauss-Legendre quadrature of vectorized functions.

Importing scipy.integrate would take longer than a whole closed-form command.
"""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from qcli.numerics.accuracy import ValueWithError
from qcli.numerics.arrays import Floats

_ORDER = 16
_MAX_PANELS = 200_000


@cache
def gauss_rule(order: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [-1, 1]."""
    from numpy.polynomial.legendre import leggauss

    return leggauss(order)


def panel_points(left: Floats, right: Floats, order: int = _ORDER) -> Floats:
    """The Gauss-Legendre nodes of each panel from `left` to `right`, a row for each panel."""
    return left[:, None] + np.outer(right - left, (1 + gauss_rule(order)[0]) / 2)


def split_points(left: Floats, right: Floats) -> Floats:
    """The midpoint of each panel, or its geometric mean if it spans more than a factor of 4."""
    wide = (left > 0) & (right > 4 * left)
    return np.where(wide, np.sqrt(np.abs(left)) * np.sqrt(np.abs(right)), (left + right) / 2)


def integrate(
    f: Callable[[Floats], Floats], edges: Iterable[float], rtol: float = 1e-11
) -> ValueWithError:
    """The integral of `f` from the least to the greatest of `edges`, with its error.

    The edges must be finite and include every point where `f` is not smooth.
    """

    def rule(left: Floats, right: Floats) -> Floats:
        points = panel_points(left, right)
        values = np.reshape(f(points.ravel()), points.shape)
        return np.asarray(values @ gauss_rule(_ORDER)[1] * (right - left) / 2)

    ordered = np.array(sorted(set(edges)), dtype=float)
    left, right = ordered[:-1], ordered[1:]
    coarse = rule(left, right)
    total = error = size = 0.0
    for rounds_left in range(200, -1, -1):
        middle = split_points(left, right)
        first, second = rule(left, middle), rule(middle, right)
        finer = first + second
        change = np.abs(finer - coarse)
        unconverged = change > rtol * (size + np.abs(finer).sum()) / 16
        unconverged &= rounds_left > 0 and unconverged.sum() < _MAX_PANELS
        total += finer[~unconverged].sum()
        size += np.abs(finer[~unconverged]).sum()
        error += change[~unconverged].sum()
        if not unconverged.any():
            break
        left, right = (
            np.r_[left[unconverged], middle[unconverged]],
            np.r_[middle[unconverged], right[unconverged]],
        )
        coarse = np.r_[first[unconverged], second[unconverged]]
    return ValueWithError(float(total), float(error + 1e-15 * size))
