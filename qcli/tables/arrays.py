"""Small operations on the arrays that hold a table's columns."""

import numpy as np

from qcli.numerics.arrays import Floats, Ints

_RESOLUTION_SAMPLE = 50_000


def drop_nan(values: Floats) -> Floats:
    """Return the values that are not NaN."""
    return values[~np.isnan(values)]


def group_totals(groups: Ints, weights: Floats | None = None, *, size: int = 0) -> Floats:
    """Return the sum of the weights, or else the count, of each of at least `size` groups."""
    return np.bincount(groups, weights, size).astype(float)


def time_resolution(values: Floats) -> float:
    """Return the step to which times were rounded: 60 for whole minutes, 0 if they were not."""
    values = values[:: len(values) // _RESOLUTION_SAMPLE + 1]
    if not len(values) or np.abs(values).max() > 1e12:
        return 0.0
    microseconds = values * 1e6
    whole = np.rint(microseconds)
    if np.abs(microseconds - whole).max() > 0.25:
        return 0.0
    return float(np.gcd.reduce(whole.astype(np.int64))) / 1e6
