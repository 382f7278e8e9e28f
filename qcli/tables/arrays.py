"""Array types and small array tools that the package shares."""

import numpy as np

from qcli.numerics.arrays import Floats, Ints

_RESOLUTION_SAMPLE = 50_000

MINUTE, HOUR, DAY, WEEK = 60.0, 3600.0, 86400.0, 604800.0


def known(values: Floats) -> Floats:
    return values[~np.isnan(values)]


def totals(index: Ints, size: int, weights: Floats | None = None) -> Floats:
    """The sum of the weights, or the count, for each index below `size`."""
    return np.bincount(index, weights, size).astype(float)


def sums(index: Ints, weights: Floats) -> Floats:
    """The sum of the weights for each index up to the largest."""
    return totals(index, 0, weights)


def runs(ordered: Floats) -> tuple[Floats, Ints]:
    """The distinct values of a sorted array, and how often each occurs."""
    firsts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    return ordered[firsts], np.diff(firsts, append=len(ordered))


def ratio(above: Floats, below: Floats) -> Floats:
    """above / below, and 0 where there is nothing to divide by."""
    shape = np.broadcast_shapes(np.shape(above), np.shape(below))
    return np.asarray(np.divide(above, below, out=np.zeros(shape), where=below > 0))


def resolution(values: Floats) -> float:
    """The step to which these seconds were rounded: 60 for whole minutes, 0 for none at all."""
    values = values[:: len(values) // _RESOLUTION_SAMPLE + 1]
    if not len(values) or np.abs(values).max() > 1e12:
        return 0.0
    micro = values * 1e6
    whole = np.rint(micro)
    if np.abs(micro - whole).max() > 0.25:
        return 0.0
    return float(np.gcd.reduce(whole.astype(np.int64))) / 1e6
