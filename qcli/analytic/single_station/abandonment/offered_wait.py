"""Every measure of a class, from the law of the offered wait V: that of a task that never gives up.

A task with patience L waits min(V, L), and starts if V <= L.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qcli.analytic.single_station.abandonment.mixed_distribution import EXACT_ENOUGH, Law, graded
from qcli.analytic.single_station.abandonment.tasks import Tasks
from qcli.analytic.single_station.station_model import ROUNDING
from qcli.analytic.station import Stream
from qcli.model.distributions import Deterministic
from qcli.numerics.accuracy import Approximate, derived
from qcli.numerics.arrays import Floats
from qcli.numerics.piecewise import Function, Piecewise, doublings, fit, gauss_points, merged_edges

_MOST_SEEDS = 200


class OfferedStream(Stream):
    """`offered` gives the law that admitted tasks meet. Its edges hold those of the patience."""

    def __init__(self, tasks: Tasks, offered: Callable[[], Law], dropped: float = 0.0) -> None:
        super().__init__(tasks.rate, tasks.effort.service.mean)
        self._tasks, self._offered, self._dropped = tasks, offered, dropped

    def _graded(self, value: float, error: float = 0.0) -> float:
        return graded(value, self._offered().error + error)

    def _of_offered(self, each: float, rate: float = 1.0) -> float:
        return derived(rate * (1 - self._dropped) * each, each)

    def _mean_of(self, g: Function, up_to: float = math.inf) -> float:
        return self._graded(self._offered().mean_of(g, self._tasks.patience_edges, up_to))

    @cached_property
    def started(self) -> float:
        return self._mean_of(self._tasks.reaching) if self._tasks.patience else 1.0

    def _given_start(self, each: float) -> float:
        return derived(self.started * each, self.started)

    def blocking(self) -> float:
        return self._dropped

    def abandonment(self) -> float:
        if self._tasks.patience is None:
            return 0.0
        return self._of_offered(self._mean_of(lambda v: 1 - self._tasks.reaching(v)))

    def throughput(self) -> float:
        tasks = self._tasks
        done = self._in_time if tasks.freed_by_deadline else self._given_start(tasks.finished)
        return self._of_offered(done, self.arrival_rate)

    def busy_servers(self) -> float:
        return self._of_offered(self._held, self.arrival_rate)

    def in_time(self) -> float:
        return self._of_offered(self._in_time)

    def wait_probability(self) -> float:
        return self._graded(float(self._offered().tail(np.zeros(1))[0]))

    def mean_wait(self) -> float:
        return self._wait_moment(1)

    def wait_second_moment(self) -> float:
        return self._wait_moment(2)

    def mean_response(self) -> float:
        wait = self.mean_wait()
        return derived(wait + self._held, wait, self._held)

    def response_variance(self) -> float | None:
        tasks = self._tasks
        if tasks.freed_by_deadline and isinstance(tasks.patience, Deterministic):
            just_before = np.nextafter([tasks.patience.value], 0.0)
            if tasks.occupying(just_before)[0] == 1:  # every task leaves at its deadline
                return 0.0
        return super().response_variance()

    def response_second_moment(self) -> float:
        """That of the wait, and twice the integral of t P(in service at t)."""
        tasks, waiting = self._tasks, self.wait_second_moment()
        if self._age_matters:
            serving = self._time_in_service(1)
        elif math.isinf(waiting):
            return waiting
        else:
            start = self._mean_of(lambda v: v * tasks.reaching(v))
            serving = start * tasks.mean_held + self.started * _half_square_held(tasks)
        return derived(waiting + 2 * serving, waiting, serving)

    def wait_tail(self, t: float) -> float:
        at = np.array([t])
        offered = self._offered()
        tail, end = float((offered.tail(at) * self._tasks.lasting(at))[0]), offered.edges[-1:]
        # How the waits beyond the last edge are spread is not known, only their probability.
        if t > end[0] / 2 and (offered.tail(end) * self._tasks.lasting(end))[0] > EXACT_ENOUGH:
            return Approximate(
                tail, "a lower bound: the longest waits are beyond the method's range"
            )
        return self._graded(tail)

    def response_tail(self, t: float) -> float:
        at, tasks = np.array([t]), self._tasks
        deadline = tasks.lasting(at) if tasks.freed_by_deadline else 1.0
        waiting = self.wait_tail(t)
        return derived(self._graded(waiting + float((deadline * self._serving(at))[0])), waiting)

    def wait_within(self, t: float) -> float:
        return self._of_offered(self._mean_of(self._tasks.reaching, t))

    def response_within(self, t: float) -> float:
        t *= 1 + ROUNDING  # a fixed time that equals t but for rounding is within it
        tasks, at = self._tasks, np.array([t])
        starts = self._starts
        if tasks.effort.noticed:
            share = float(self._done_by(starts, at)[0])
        else:  # it leaves when the allotted time is up
            share = self._mean_of(starts, t - tasks.allot) * float(self._fits(np.array(np.inf)))
        if tasks.freed_by_deadline:
            share = share * float(tasks.lasting(at)[0]) + self._beats_deadline(t)
        return self._of_offered(self._graded(share))

    def _wait_moment(self, order: int) -> float:
        offered, tasks = self._offered(), self._tasks
        if tasks.patience is None and order > offered.finite_moments:
            return math.inf
        end = offered.edges[-1:]
        t, weights = gauss_points(merged_edges(0.0, end[0], offered.edges, tasks.patience_edges))
        value = float(
            (order * t ** (order - 1) * offered.tail(t) * tasks.lasting(t) * weights).sum()
        )
        unseen = (offered.tail(end) + end * np.abs(offered.density(end))) * end**order
        longest = tasks.patience_edges[-1] if tasks.patience else math.inf
        unseen = (unseen + offered.moment_beyond(order, longest)) * tasks.lasting(end)
        return self._graded(value, float(unseen[0]) / value if value else 0.0)

    @property
    def _age_matters(self) -> bool:
        """Whether the time that a task holds the server depends on how long it has waited."""
        return self._tasks.freed_by_deadline and not self._tasks.memoryless

    @property
    def _starts(self) -> Function:
        """The chance to start at V, unless a deadline that is applied later covers that too."""
        return np.ones_like if self._tasks.freed_by_deadline else self._tasks.reaching

    @cached_property
    def _held(self) -> float:
        if self._age_matters:
            return self._time_in_service(0)
        return self._given_start(self._tasks.mean_held)

    @cached_property
    def _in_time(self) -> float:
        if self._tasks.memoryless or self._tasks.safe_in_service:
            return self._given_start(self._tasks.in_time)
        return self._beats_deadline(math.inf)

    def _serving(self, t: Floats) -> Floats:
        tasks = self._tasks
        return self._offered().convolved(self._starts, tasks.occupying, tasks.service_edges, t)

    def _time_in_service(self, power: int) -> float:
        curve, tasks = self._serving_curve, self._tasks
        t, weights = gauss_points(
            merged_edges(0.0, curve.edges[-1], curve.edges, tasks.patience_edges)
        )
        return self._graded(float((t**power * curve(t) * tasks.lasting(t) * weights).sum()))

    def _fits(self, t: Floats) -> Floats:
        """P(S <= t, and S <= allot)."""
        return 1 - self._tasks.unfinished(np.minimum(t, min(self._tasks.allot, 1e300)))

    def _done_by(self, starts: Function, t: Floats) -> Floats:
        edges = np.append(self._tasks.service_edges, np.inf)
        return self._offered().convolved(starts, self._fits, edges, t)

    def _beats_deadline(self, up_to: float) -> float:
        """P(V + S <= L <= up_to, and S <= allot)."""
        assert self._tasks.patience is not None
        curve = self._done_curve
        return self._graded(Law.of(self._tasks.patience).mean_of(curve, curve.edges, up_to))

    @cached_property
    def _done_curve(self) -> Piecewise:
        return self._curve(lambda t: self._done_by(np.ones_like, t))

    @cached_property
    def _serving_curve(self) -> Piecewise:
        return self._curve(self._serving)

    def _curve(self, f: Function) -> Piecewise:
        """`f` of V + S, up to just past the longest patience."""
        tasks, offered = self._tasks, self._offered()
        kinks = np.array([*tasks.effort.service.kinks(), tasks.allot])
        rough = offered.edges[:: len(offered.edges) // 20 + 1]
        end = tasks.patience_edges[-1] * 1.001
        seeds = merged_edges(0.0, end, tasks.service_edges[:_MOST_SEEDS], rough, kinks)
        return fit(f, merged_edges(0.0, end, seeds, doublings(seeds[-2] or end, end)), 1e-9)


def _half_square_held(tasks: Tasks) -> float:
    """E[T^2] / 2 of a task that starts, where that does not depend on its wait."""
    effort, edges = tasks.effort, tasks.service_edges
    if tasks.uncut and not effort.decay_in_service:
        return effort.service.moment(2) / 2
    if effort.decay_in_service:
        edges = merged_edges(0.0, edges[-1], edges, doublings(1 / effort.decay, edges[-1]))
    t, weights = gauss_points(edges)
    return float((t * effort.holding(t) * (t < tasks.allot) * weights).sum())
