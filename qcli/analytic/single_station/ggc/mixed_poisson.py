"""The number of Poisson events in a random time (a mixed Poisson distribution)."""

import math

import numpy as np

from qcli.analytic.distributions.transforms import panel_edges
from qcli.errors import NotApplicableError
from qcli.model.distributions import Distribution
from qcli.numerics.arrays import Floats
from qcli.numerics.poisson import WINDOW_RADIUS
from qcli.numerics.quadrature import gauss_rule, panel_points

_BLOCK = 128
_MAX_WORK = 1e8


def count_tails(time: Distribution, rate: float, max_count: int) -> Floats:
    """Return P(more than k Poisson events occur within `time`), for k below `max_count`.

    Each is the integral of the time's tail against a Poisson probability, which is a smooth bump of
    constant width in the square root of the time. Negligible values at the end are dropped.
    """
    edges = np.array(panel_edges(time)) * rate
    end = min(edges[-1], (math.sqrt(max_count) + WINDOW_RADIUS) ** 2)
    edges = np.unique(np.r_[edges[edges < end], np.arange(math.sqrt(end)) ** 2, end])
    max_count = min(max_count, int((math.sqrt(end) + WINDOW_RADIUS) ** 2))
    if (
        len(edges) * 16 * min(max_count, 4 * WINDOW_RADIUS * math.sqrt(max_count) + _BLOCK)
        > _MAX_WORK
    ):
        raise NotApplicableError("the distribution has too many values")
    points = panel_points(edges[:-1], edges[1:], 16)
    weights = np.outer(np.diff(edges) / 2, gauss_rule(16)[1]) * time.tail(points / rate)
    points, weights = np.maximum(points.ravel(), 1e-300), weights.ravel()
    roots, log_factorials = (
        np.sqrt(points),
        np.array([math.lgamma(k + 1) for k in range(max_count)]),
    )
    tails = np.empty(max_count)
    for first in range(0, max_count, _BLOCK):
        counts = np.arange(first, min(first + _BLOCK, max_count))
        near = slice(
            *np.searchsorted(
                roots, np.sqrt(counts[[0, -1]]) + np.array([-WINDOW_RADIUS, WINDOW_RADIUS])
            )
        )
        logs = np.outer(counts, np.log(points[near])) - points[near] - log_factorials[counts, None]
        tails[counts] = np.exp(logs) @ weights[near]
    return np.minimum(tails[: max(np.count_nonzero(tails > 1e-40 * tails[0]), 1)], 1.0)
