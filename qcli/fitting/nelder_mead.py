"""Nelder and Mead's search. Importing scipy's takes longer than all of a log's fits."""

from collections.abc import Callable

import numpy as np

from qcli.numerics.arrays import Floats

_MOST_STEPS = 150
_TOLERANCE = 1e-3


def climb(height: Callable[[Floats], float], start: Floats, step: float) -> tuple[float, Floats]:
    """The greatest height near `start`, and where it is."""

    def tried(point: Floats) -> tuple[float, Floats]:
        return height(point), point

    corners = [tried(point) for point in (start, *(start + step * np.eye(len(start))))]
    for _ in range(_MOST_STEPS):
        corners.sort(key=lambda corner: -corner[0])
        (top, best), (bottom, worst) = corners[0], corners[-1]
        if max(np.abs(point - best).max() for _, point in corners) < _TOLERANCE:
            break
        centre = sum(point for _, point in corners[:-1]) / len(start)
        mirrored = tried(2 * centre - worst)
        if mirrored[0] > top:
            further = tried(3 * centre - 2 * worst)
            corners[-1] = further if further[0] > mirrored[0] else mirrored
        elif mirrored[0] > corners[-2][0]:
            corners[-1] = mirrored
        elif (inner := tried((centre + worst) / 2))[0] > bottom:
            corners[-1] = inner
        else:
            corners[1:] = [tried((point + best) / 2) for _, point in corners[1:]]
    return max(corners, key=lambda corner: corner[0])
