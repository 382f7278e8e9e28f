"""The measures of a class, from the distribution of the offered (virtual) wait V.

V is the wait of a task that never abandons. A task with patience L waits min(V, L), and starts
service if V <= L. S is its service time.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qcli.analytic.single_station.abandonment.impatient_class import ImpatientClass
from qcli.analytic.single_station.abandonment.means import ImpatientStream
from qcli.analytic.single_station.abandonment.mixed_distribution import (
    MixedDistribution,
    label_by_error,
)
from qcli.analytic.single_station.station_model import ROUNDING
from qcli.model.distributions import Deterministic
from qcli.numerics.accuracy import MAX_EXACT_ERROR, Approximate, derived
from qcli.numerics.arrays import Floats
from qcli.numerics.piecewise import Function, Piecewise, doublings, fit, gauss_points, merged_edges

_MAX_INITIAL_EDGES = 200


class OfferedWaitStream(ImpatientStream):
    """A class whose admitted tasks have the offered wait `offered()`.

    The edges of that distribution must include those of the patience.
    """

    def __init__(
        self, tasks: ImpatientClass, offered: Callable[[], MixedDistribution], dropped: float = 0.0
    ) -> None:
        super().__init__(tasks.rate, tasks.option.service.mean, dropped)
        self._tasks, self._offered = tasks, offered

    def _labelled(self, value: float, error: float = 0.0) -> float:
        return label_by_error(value, self._offered().error + error)

    def _mean_of(self, g: Function, up_to: float = math.inf) -> float:
        """E[g(V); V <= up_to]."""
        return self._labelled(self._offered().mean_of(g, self._tasks.patience_edges, up_to))

    @cached_property
    def started(self) -> float:
        """The probability that an admitted task starts service."""
        return self._mean_of(self._tasks.start_probability) if self._tasks.patience else 1.0

    def abandonment(self) -> float:
        if self._tasks.patience is None:
            return 0.0
        return self._of_offered(self._mean_of(lambda v: 1 - self._tasks.start_probability(v)))

    def throughput(self) -> float:
        tasks = self._tasks
        done = self._in_time if tasks.expires_in_service else self.started * tasks.finished
        return self._of_offered(done, self.arrival_rate)

    def busy_servers(self) -> float:
        return self._of_offered(self._holding_time, self.arrival_rate)

    def in_time(self) -> float:
        return self._of_offered(self._in_time)

    def wait_probability(self) -> float:
        return self._labelled(float(self._offered().tail(np.zeros(1))[0]))

    def mean_wait(self) -> float:
        return self._wait_moment(1)

    def wait_second_moment(self) -> float:
        return self._wait_moment(2)

    def mean_response(self) -> float:
        return self.mean_wait() + self._holding_time

    def response_variance(self) -> float | None:
        tasks = self._tasks
        if tasks.expires_in_service and isinstance(tasks.patience, Deterministic):
            just_before = np.nextafter([tasks.patience.value], 0.0)
            if tasks.holding_tail(just_before)[0] == 1:  # every task leaves at its deadline
                return 0.0
        return super().response_variance()

    def response_second_moment(self) -> float:
        """The wait's second moment, plus twice the integral of t P(in service at age t)."""
        tasks, waiting = self._tasks, self.wait_second_moment()
        if self._holding_depends_on_wait:
            serving = self._time_in_service(1)
        elif math.isinf(waiting):
            return waiting
        else:
            start = self._mean_of(lambda v: v * tasks.start_probability(v))
            serving = start * tasks.mean_holding_time + self.started * _half_second_moment(tasks)
        return waiting + 2 * serving

    def wait_tail(self, t: float) -> float:
        at = np.array([t])
        offered = self._offered()
        tail, end = float((offered.tail(at) * self._tasks.patience_tail(at))[0]), offered.edges[-1:]
        # Beyond the last edge only the total probability is known, not the distribution.
        if (
            t > end[0] / 2
            and (offered.tail(end) * self._tasks.patience_tail(end))[0] > MAX_EXACT_ERROR
        ):
            return Approximate(
                tail, "a lower bound: the longest waits are beyond the method's range"
            )
        return self._labelled(tail)

    def response_tail(self, t: float) -> float:
        at, tasks = np.array([t]), self._tasks
        deadline = tasks.patience_tail(at) if tasks.expires_in_service else 1.0
        waiting = self.wait_tail(t)
        return derived(
            self._labelled(waiting + float((deadline * self._in_service(at))[0])), waiting
        )

    def wait_within(self, t: float) -> float:
        return self._of_offered(self._mean_of(self._tasks.start_probability, t))

    def response_within(self, t: float) -> float:
        t *= 1 + ROUNDING  # a fixed time that equals t but for rounding is within it
        tasks, at = self._tasks, np.array([t])
        starts = self._start_weight
        if tasks.option.noticed:
            share = float(self._done_by(starts, at)[0])
        else:  # it leaves when the allotted time is up
            share = self._mean_of(starts, t - tasks.allot) * float(
                self._service_cdf(np.array(np.inf))
            )
        if tasks.expires_in_service:
            share = share * float(tasks.patience_tail(at)[0]) + self._beats_deadline(t)
        return self._of_offered(self._labelled(share))

    def _wait_moment(self, order: int) -> float:
        """E[min(V, L)^order]. The part beyond the last edge counts as error."""
        offered, tasks = self._offered(), self._tasks
        if tasks.patience is None and order > offered.finite_moments:
            return math.inf
        end = offered.edges[-1:]
        t, weights = gauss_points(merged_edges(0.0, end[0], offered.edges, tasks.patience_edges))
        value = float(
            (order * t ** (order - 1) * offered.tail(t) * tasks.patience_tail(t) * weights).sum()
        )
        neglected = (offered.tail(end) + end * np.abs(offered.density(end))) * end**order
        longest = tasks.patience_edges[-1] if tasks.patience else math.inf
        neglected = (neglected + offered.moment_beyond(order, longest)) * tasks.patience_tail(end)
        return self._labelled(value, float(neglected[0]) / value if value else 0.0)

    @property
    def _holding_depends_on_wait(self) -> bool:
        """Whether the time that a task holds the server depends on how long it has waited."""
        return self._tasks.expires_in_service and not self._tasks.memoryless

    @property
    def _start_weight(self) -> Function:
        """P(start | V), or 1 if the caller applies the deadline at a later time anyway."""
        return np.ones_like if self._tasks.expires_in_service else self._tasks.start_probability

    @cached_property
    def _holding_time(self) -> float:
        if self._holding_depends_on_wait:
            return self._time_in_service(0)
        return self.started * self._tasks.mean_holding_time

    @cached_property
    def _in_time(self) -> float:
        if self._tasks.memoryless or self._tasks.safe_in_service:
            return self.started * self._tasks.in_time
        return self._beats_deadline(math.inf)

    def _in_service(self, t: Floats) -> Floats:
        """P(in service at age t), before any deadline in service is applied."""
        tasks = self._tasks
        return self._offered().convolved(
            self._start_weight, tasks.holding_tail, tasks.service_edges, t
        )

    def _time_in_service(self, power: int) -> float:
        """The integral of t^power P(in service at age t)."""
        curve, tasks = self._in_service_curve, self._tasks
        t, weights = gauss_points(
            merged_edges(0.0, curve.edges[-1], curve.edges, tasks.patience_edges)
        )
        return self._labelled(float((t**power * curve(t) * tasks.patience_tail(t) * weights).sum()))

    def _service_cdf(self, t: Floats) -> Floats:
        """P(S <= t, and S <= allot)."""
        return 1 - self._tasks.service_tail(np.minimum(t, min(self._tasks.allot, 1e300)))

    def _done_by(self, starts: Function, t: Floats) -> Floats:
        """E[starts(V); V + S <= t and S <= allot]."""
        edges = np.append(self._tasks.service_edges, np.inf)
        return self._offered().convolved(starts, self._service_cdf, edges, t)

    def _beats_deadline(self, up_to: float) -> float:
        """P(V + S <= L <= up_to, and S <= allot)."""
        assert self._tasks.patience is not None
        curve = self._done_curve
        return self._labelled(
            MixedDistribution.of(self._tasks.patience).mean_of(curve, curve.edges, up_to)
        )

    @cached_property
    def _done_curve(self) -> Piecewise:
        return self._curve(lambda t: self._done_by(np.ones_like, t))

    @cached_property
    def _in_service_curve(self) -> Piecewise:
        return self._curve(self._in_service)

    def _curve(self, f: Function) -> Piecewise:
        """A fit of `f`, a function of the task's age, up to just past the longest patience."""
        tasks, offered = self._tasks, self._offered()
        kinks = np.array([*tasks.option.service.kinks(), tasks.allot])
        coarse = offered.edges[:: len(offered.edges) // 20 + 1]
        end = tasks.patience_edges[-1] * 1.001
        initial_edges = merged_edges(
            0.0, end, tasks.service_edges[:_MAX_INITIAL_EDGES], coarse, kinks
        )
        return fit(
            f, merged_edges(0.0, end, initial_edges, doublings(initial_edges[-2] or end, end)), 1e-9
        )


def _half_second_moment(tasks: ImpatientClass) -> float:
    """E[T^2] / 2 for the holding time T of a task that starts, if T is independent of its wait."""
    option, edges = tasks.option, tasks.service_edges
    if tasks.has_no_allot and not option.expiry_rate:
        return option.service.moment(2) / 2
    if option.expiry_rate:
        edges = merged_edges(0.0, edges[-1], edges, doublings(1 / option.patience_rate, edges[-1]))
    t, weights = gauss_points(edges)
    return float((t * option.holding_probability(t) * (t < tasks.allot) * weights).sum())
