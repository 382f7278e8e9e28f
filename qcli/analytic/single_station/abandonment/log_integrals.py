"""Integrals and sums that are computed in logarithms, because they would overflow a float."""

import math
from typing import NamedTuple

import numpy as np

from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats
from qcli.numerics.piecewise import Function, Piecewise, fit, merged_edges

_LOG_RANGE = 70.0  # the function is ignored where its logarithm is this far below the maximum
_TERMS_AT_ONCE = 256


class UnimodalIntegral(NamedTuple):
    """The shape of a function with one peak, and the logarithm of its integral."""

    shape: Piecewise  # the function divided by its approximate maximum
    log_area: float
    error: float  # relative


def integrate_unimodal(growth: Function, decay_rate: float, breaks: Floats) -> UnimodalIntegral:
    """Integrate exp(growth(x) - decay_rate x) over x >= 0.

    `growth` must be concave, and smooth between `breaks`.
    """

    def log_f(x: Floats) -> Floats:
        return growth(x) - decay_rate * x

    mode, width, top = _find_mode(log_f, 1 / decay_rate)
    steps = width * 2.0 ** np.arange(70)
    sides = [np.maximum(mode - steps, 0.0), mode + steps]
    left, right = (side[: np.count_nonzero(log_f(side) > top - _LOG_RANGE) + 1] for side in sides)
    # The exponent is the difference of two terms of this size, and is rounded accordingly.
    noise = 1e-15 * (decay_rate * right[-1] + abs(top))
    if noise > 1e-3:
        raise NotApplicableError("the queue is too long to compute in floating point")
    edges = merged_edges(left[-1], right[-1], left, [mode], right, breaks)
    shape = fit(lambda x: np.exp(log_f(x) - top), edges, max(1e-12, 4 * noise))
    return UnimodalIntegral(shape, top + math.log(shape.total), noise + shape.error / shape.total)


def _find_mode(log_f: Function, scale: float) -> tuple[float, float, float]:
    """The position of the maximum, a distance over which `log_f` changes little, and its value."""
    grid = np.append(0.0, scale * 2.0 ** np.arange(60))
    for _ in range(12):
        heights = log_f(grid)
        best = int(heights.argmax())
        before, after = max(best - 1, 0), min(best + 1, len(grid) - 1)
        mode, width = grid[best], grid[after] - grid[before]
        if heights[best] - min(heights[before], heights[after]) <= 2:
            break
        grid = np.linspace(grid[before], grid[after], 17)
    return float(mode), float(width) or scale, float(heights[best])


def log_partial_exp(count: int, y: Floats) -> Floats:
    """log(1 + y + y^2/2! + ...) to `count` terms, summed from the largest term outwards."""
    y = np.maximum(y, 1e-300)
    log_last = (count - 1) * np.log(y) - math.lgamma(count)
    logs, high = np.empty(y.shape), y >= count
    logs[high] = log_last[high] + np.log1p(_relative_sum(y[high], count - 1, -1))
    left_out = np.exp(log_last[~high] - y[~high]) * _relative_sum(y[~high], count, 1)
    logs[~high] = y[~high] + np.log1p(-left_out)
    return logs


def _relative_sum(y: Floats, first: int, direction: int) -> Floats:
    """The sum of the terms after (1) or before (-1) a given term, divided by that term."""
    total, term = np.zeros(len(y)), np.ones(len(y))
    while len(active := np.flatnonzero(term > 1e-18)):
        index = np.maximum(first + direction * np.arange(_TERMS_AT_ONCE), 0)
        ratios = y[active, None] / index if direction > 0 else index / y[active, None]
        terms = term[active, None] * np.cumprod(ratios, axis=1)
        total[active] += terms.sum(axis=1)
        term[active] = terms[:, -1]
        first += direction * _TERMS_AT_ONCE
    return total
