"""Poisson chances, and the number of Poisson events within a random time."""

import math

import numpy as np

from qcli.analytic.distributions.transforms import panel_edges
from qcli.errors import NotApplicableError
from qcli.model.distributions import Distribution
from qcli.numerics.arrays import Floats
from qcli.numerics.quadrature import gauss_rule, panel_points

_REACH = 8  # in square roots of a count: beyond it a Poisson chance is under exp(-100)
_BLOCK = 128
_MOST_WORK = 1e8


def poisson_window(mean: float) -> tuple[int, Floats]:
    """The first count that has any chance to speak of, and the chances from there on."""
    if mean <= 0:
        return 0, np.ones(1)
    first = int(max(math.sqrt(mean) - _REACH, 0) ** 2)
    counts = np.arange(first + 1, (math.sqrt(mean) + _REACH) ** 2)
    logs = np.r_[0.0, np.cumsum(np.log(mean / counts))]
    chances = np.exp(logs - logs.max())
    return first, chances / chances.sum()


def count_tails(law: Distribution, rate: float, most: int) -> Floats:
    """P(more than k events of a Poisson stream fall within the time), for k under `most`.

    It is the integral of the law's tail against a Poisson chance, which is a smooth bump of
    constant width in the square root of the time. Negligible ones at the end are left off.
    """
    edges = np.array(panel_edges(law)) * rate
    end = min(edges[-1], (math.sqrt(most) + _REACH) ** 2)
    edges = np.unique(np.r_[edges[edges < end], np.arange(math.sqrt(end)) ** 2, end])
    most = min(most, int((math.sqrt(end) + _REACH) ** 2))
    if len(edges) * 16 * min(most, 4 * _REACH * math.sqrt(most) + _BLOCK) > _MOST_WORK:
        raise NotApplicableError("the distribution has too many values")
    points = panel_points(edges[:-1], edges[1:], 16)
    weights = np.outer(np.diff(edges) / 2, gauss_rule(16)[1]) * law.tail(points / rate)
    points, weights = np.maximum(points.ravel(), 1e-300), weights.ravel()
    roots, log_factorials = np.sqrt(points), np.array([math.lgamma(k + 1) for k in range(most)])
    tails = np.empty(most)
    for first in range(0, most, _BLOCK):
        counts = np.arange(first, min(first + _BLOCK, most))
        near = slice(
            *np.searchsorted(roots, np.sqrt(counts[[0, -1]]) + np.array([-_REACH, _REACH]))
        )
        logs = np.outer(counts, np.log(points[near])) - points[near] - log_factorials[counts, None]
        tails[counts] = np.exp(logs) @ weights[near]
    return np.minimum(tails[: max(np.count_nonzero(tails > 1e-40 * tails[0]), 1)], 1.0)
