"""Small array operations that the estimators share."""

import numpy as np

from qcli.numerics.arrays import Floats, Ints


def value_counts(ordered: Floats) -> tuple[Floats, Ints]:
    """Return the distinct values of a sorted array, and how often each occurs."""
    firsts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    return ordered[firsts], np.diff(firsts, append=len(ordered))


def divide_or_zero(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, giving 0 wherever the denominator is not positive."""
    shape = np.broadcast_shapes(np.shape(numerator), np.shape(denominator))
    return np.asarray(np.divide(numerator, denominator, out=np.zeros(shape), where=denominator > 0))
