"""The transitions of the waiting counts while the server is busy with one task.

Over a time t the count of each class changes independently, by a transition matrix P(t). P is
smooth in t, so it is stored at a few Chebyshev points in log(1 + total_rate t). The distribution of
any holding time then becomes a row of weights on those points.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from qcli.numerics.arrays import Floats, Ints
from qcli.numerics.piecewise import integrals_up_to, merged_edges
from qcli.policy.problem import SchedulingProblem
from qcli.policy.service_option import ServiceOption
from qcli.policy.tail_curves import tail_curve

_MEAN_PATIENCES = 36.0  # after this many, the initial counts have no effect


class WaitingCountChain:
    """The states are all counts up to `limits`, in row-major order. State 0 is the empty one."""

    def __init__(self, problem: SchedulingProblem, limits: tuple[int, ...], points: int) -> None:
        self.problem, self.limits, self.points = problem, limits, points
        self.shape = tuple(limit + 1 for limit in limits)
        self.size = math.prod(self.shape)
        self.counts: Ints = np.indices(self.shape).reshape(len(limits), -1).T
        self.strides = np.array([math.prod(self.shape[k + 1 :]) for k in range(len(limits))])
        self._total_rate = sum(problem.rates) + float(np.dot(problem.patience_rates, limits))
        self._horizon = _horizon(problem)
        self._span = math.log1p(self._total_rate * self._horizon)
        places = chebyshev.chebpts2(points)
        self.to_coefficients = np.linalg.inv(chebyshev.chebvander(places, points - 1))
        self._times = self._time(places)
        self._transitions = [
            _transitions(rate, patience_rate, limit, self._times)
            for rate, patience_rate, limit in zip(
                problem.rates, problem.patience_rates, limits, strict=True
            )
        ]

    def expected_at_times(self, values: Floats) -> Floats:
        """P(t) @ values, with a row for each stored time."""
        return self._apply(np.broadcast_to(values, (self.points, self.size)), forward=False)

    def propagated(self, masses: Floats) -> Floats:
        """The sum over the stored times of masses @ P(t), where `masses` has a row for each."""
        return np.asarray(self._apply(masses, forward=True).sum(axis=0))

    def _apply(self, rows: Floats, *, forward: bool) -> Floats:
        """Multiply by P(t), which is a Kronecker product, one class at a time."""
        for transitions, length, stride in zip(
            self._transitions, self.shape, self.strides, strict=True
        ):
            transposed = transitions.transpose(0, 2, 1)
            if stride == 1:
                rows = rows.reshape(self.points, -1, length) @ (
                    transitions if forward else transposed
                )
            else:
                matrices = (transposed if forward else transitions)[:, None]
                rows = matrices @ rows.reshape(self.points, -1, length, stride)
        return rows.reshape(self.points, self.size)

    def weights(self, option: ServiceOption, allots: Floats) -> tuple[Floats, Floats]:
        """Weights on g at the stored times that give E[g(T)] and E[integral of g up to T].

        T is the holding time. Each has a row for each allotted time.
        """
        distinct, index_of = np.unique(allots, return_inverse=True)
        edges = merged_edges(0.0, self._horizon, self._times, tail_curve(option.service).edges)

        def integrands(t: Floats) -> Floats:
            place = 2 * np.log1p(self._total_rate * t) / self._span - 1
            basis = (
                chebyshev.chebvander(place, self.points - 1)
                * option.holding_probability(t)[..., None]
            )
            slope = 2 * self._total_rate / (self._span * (1 + self._total_rate * t))
            return np.concatenate([basis, basis * slope[..., None]], axis=-1)

        both = integrals_up_to(integrands, edges, distinct, 2 * self.points)
        plain, sloped = np.split(both, 2, axis=1)
        end_weights = sloped[:, :-1] @ chebyshev.chebder(self.to_coefficients)
        end_weights[:, 0] += 1  # g(T) is g(0) plus the integral of its derivative
        time_weights = plain @ self.to_coefficients
        # Time past the horizon counts at the last stored time.
        time_weights[:, -1] += option.mean_holding_time(distinct) - plain[:, 0]
        return end_weights[index_of], time_weights[index_of]

    def _time(self, place: Floats) -> Floats:
        return np.asarray(np.expm1((place + 1) / 2 * self._span) / self._total_rate)


def _horizon(problem: SchedulingProblem) -> float:
    """A time that no service outlasts, or after which P(t) stays the same."""
    longest = 0.0
    for choice, allots in zip(problem.choices, problem.cut_offs, strict=True):
        option = choice.option
        ends = [allots[0], tail_curve(option.service).edges[-1] if option.noticed else math.inf]
        longest = max(longest, min(*ends, _memory_time(option.expiry_rate)))
    return min(longest, _memory_time(min(problem.patience_rates))) or 1 / sum(problem.rates)


def _memory_time(patience_rate: float) -> float:
    return _MEAN_PATIENCES / patience_rate if patience_rate else math.inf


def _transitions(rate: float, patience_rate: float, limit: int, times: Floats) -> Floats:
    """P(t) of one class: binomial survivors plus Poisson arrivals, capped at `limit`."""
    survival = np.exp(-patience_rate * times)[:, None]
    mean_arrivals = (
        rate
        * (-np.expm1(-patience_rate * times) / patience_rate if patience_rate else times)[:, None]
    )
    counts = np.arange(limit + 1)
    log_factorials = np.cumsum(np.log(np.maximum(counts, 1)))
    row = np.exp(
        counts * np.log(np.maximum(mean_arrivals, 1e-300)) - mean_arrivals - log_factorials
    )
    row[:, -1] = np.maximum(1 - row[:, :-1].sum(axis=1), 0.0)
    transitions = np.empty((len(times), limit + 1, limit + 1))
    for count in counts:
        transitions[:, count] = row
        survivors = row[:, :-1] * survival
        row[:, :-1] -= survivors
        row[:, 1:] += survivors
    transitions[transitions < 1e-100] = 0.0  # products that underflow are very slow
    return transitions
