"""How the counts of waiting tasks move while the server is held.

Over a time t each class thins and grows on its own, by a matrix P(t). P is smooth in t, so it is
kept at a few Chebyshev points in log(1 + pace t), and any law of the holding time becomes a row of
weights on those points.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from qcli.numerics.arrays import Floats, Ints
from qcli.numerics.piecewise import integrals_up_to, merged_edges
from qcli.policy.desk import Desk
from qcli.policy.effort import Effort
from qcli.policy.tail_curves import tail_curve

_FORGOTTEN = 36.0  # so many mean patiences later, nothing is left of the starting counts


class Chain:
    """The states are all counts up to `limits`, in row-major order; state 0 is the empty one."""

    def __init__(self, desk: Desk, limits: tuple[int, ...], points: int) -> None:
        self.desk, self.limits, self.points = desk, limits, points
        self.shape = tuple(limit + 1 for limit in limits)
        self.size = math.prod(self.shape)
        self.counts: Ints = np.indices(self.shape).reshape(len(limits), -1).T
        self.strides = np.array([math.prod(self.shape[k + 1 :]) for k in range(len(limits))])
        self._pace = sum(desk.rates) + float(np.dot(desk.decays, limits))
        self._horizon = _horizon(desk)
        self._span = math.log1p(self._pace * self._horizon)
        places = chebyshev.chebpts2(points)
        self.to_coefficients = np.linalg.inv(chebyshev.chebvander(places, points - 1))
        self._times = self._time(places)
        self._moves = [
            _moves(rate, decay, limit, self._times)
            for rate, decay, limit in zip(desk.rates, desk.decays, limits, strict=True)
        ]

    def ahead(self, values: Floats) -> Floats:
        """P(t) values, with a row for each time."""
        return self._apply(np.broadcast_to(values, (self.points, self.size)), forward=False)

    def onward(self, masses: Floats) -> Floats:
        """The sum over the times of masses P(t), where `masses` has a row for each."""
        return np.asarray(self._apply(masses, forward=True).sum(axis=0))

    def _apply(self, rows: Floats, *, forward: bool) -> Floats:
        for moves, length, stride in zip(self._moves, self.shape, self.strides, strict=True):
            turned = moves.transpose(0, 2, 1)
            if stride == 1:
                rows = rows.reshape(self.points, -1, length) @ (moves if forward else turned)
            else:
                matrices = (turned if forward else moves)[:, None]
                rows = matrices @ rows.reshape(self.points, -1, length, stride)
        return rows.reshape(self.points, self.size)

    def weights(self, effort: Effort, allots: Floats) -> tuple[Floats, Floats]:
        """Rows of weights that give E[g(T)], and the mean integral of g up to T, from g(times)."""
        distinct, spread = np.unique(allots, return_inverse=True)
        edges = merged_edges(0.0, self._horizon, self._times, tail_curve(effort.service).edges)

        def plain_and_sloped(t: Floats) -> Floats:
            place = 2 * np.log1p(self._pace * t) / self._span - 1
            basis = chebyshev.chebvander(place, self.points - 1) * effort.holding(t)[..., None]
            slope = 2 * self._pace / (self._span * (1 + self._pace * t))
            return np.concatenate([basis, basis * slope[..., None]], axis=-1)

        both = integrals_up_to(plain_and_sloped, edges, distinct, 2 * self.points)
        plain, sloped = np.split(both, 2, axis=1)
        at_end = sloped[:, :-1] @ chebyshev.chebder(self.to_coefficients)
        at_end[:, 0] += 1  # by parts: g(T) is g(0) and the integral of its slope
        during = plain @ self.to_coefficients
        during[:, -1] += effort.mean_held(distinct) - plain[:, 0]  # the time past the horizon
        return at_end[spread], during[spread]

    def _time(self, place: Floats) -> Floats:
        return np.asarray(np.expm1((place + 1) / 2 * self._span) / self._pace)


def _horizon(desk: Desk) -> float:
    """A time that no service outlasts, or after which P(t) no longer changes."""
    longest = 0.0
    for way, allots in zip(desk.ways, desk.cut_offs, strict=True):
        effort = way.effort
        ends = [allots[0], tail_curve(effort.service).edges[-1] if effort.noticed else math.inf]
        longest = max(longest, min(*ends, _forgotten(effort.decay_in_service)))
    return min(longest, _forgotten(min(desk.decays))) or 1 / sum(desk.rates)


def _forgotten(decay: float) -> float:
    return _FORGOTTEN / decay if decay else math.inf


def _moves(rate: float, decay: float, limit: int, times: Floats) -> Floats:
    """P(t) of one class: survivors are binomial, newcomers Poisson. The limit takes the excess."""
    stays = np.exp(-decay * times)[:, None]
    newcomers = rate * (-np.expm1(-decay * times) / decay if decay else times)[:, None]
    counts = np.arange(limit + 1)
    log_factorials = np.cumsum(np.log(np.maximum(counts, 1)))
    row = np.exp(counts * np.log(np.maximum(newcomers, 1e-300)) - newcomers - log_factorials)
    row[:, -1] = np.maximum(1 - row[:, :-1].sum(axis=1), 0.0)
    moves = np.empty((len(times), limit + 1, limit + 1))
    for count in counts:
        moves[:, count] = row
        risen = row[:, :-1] * stays
        row[:, :-1] -= risen
        row[:, 1:] += risen
    moves[moves < 1e-100] = 0.0  # products that underflow are very slow
    return moves
