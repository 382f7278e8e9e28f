"""Adaptive integration of vectorised functions. Importing scipy's costs more than a command."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from qcli.numerics.accuracy import ValueWithError
from qcli.numerics.arrays import Floats

_ORDER = 16
_MOST_PANELS = 200_000


Integral = ValueWithError


@cache
def gauss_rule(order: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [-1, 1]."""
    from numpy.polynomial.legendre import leggauss

    return leggauss(order)


def panel_points(left: Floats, right: Floats, order: int = _ORDER) -> Floats:
    """The Gauss nodes of each panel, a row for each."""
    return left[:, None] + np.outer(right - left, (1 + gauss_rule(order)[0]) / 2)


def halfway(left: Floats, right: Floats) -> Floats:
    """Where to split panels: one that spans orders of magnitude is split on a log scale."""
    wide = (left > 0) & (right > 4 * left)
    return np.where(wide, np.sqrt(np.abs(left)) * np.sqrt(np.abs(right)), (left + right) / 2)


def integrate(
    f: Callable[[Floats], Floats], edges: Iterable[float], rtol: float = 1e-11
) -> ValueWithError:
    """The integral of `f` over the span of `edges`, which are finite and name every kink."""

    def rule(left: Floats, right: Floats) -> Floats:
        points = panel_points(left, right)
        values = np.reshape(f(points.ravel()), points.shape)
        return np.asarray(values @ gauss_rule(_ORDER)[1] * (right - left) / 2)

    ordered = np.array(sorted(set(edges)), dtype=float)
    left, right = ordered[:-1], ordered[1:]
    whole = rule(left, right)
    total = error = size = 0.0
    for rounds_left in range(200, -1, -1):
        middle = halfway(left, right)
        first, second = rule(left, middle), rule(middle, right)
        finer = first + second
        change = np.abs(finer - whole)
        again = change > rtol * (size + np.abs(finer).sum()) / 16
        again &= rounds_left > 0 and again.sum() < _MOST_PANELS
        total += finer[~again].sum()
        size += np.abs(finer[~again]).sum()
        error += change[~again].sum()
        if not again.any():
            break
        left, right = np.r_[left[again], middle[again]], np.r_[middle[again], right[again]]
        whole = np.r_[first[again], second[again]]
    return ValueWithError(float(total), float(error + 1e-15 * size))
