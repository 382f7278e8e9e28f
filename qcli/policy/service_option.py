"""The time that one service takes, and its success, when it can be cut off or its task can expire.

T is the time for which a task holds the server, and S is its service time. The notation is that of
docs/background/deadlines.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcli.model.core import Model, TaskClass
from qcli.model.distributions import Distribution, Exponential, Mixture
from qcli.numerics.arrays import Floats
from qcli.numerics.piecewise import doublings, integrals_up_to, merged_edges
from qcli.policy.tail_curves import tail_curve


@dataclass(frozen=True)
class ServiceOption:
    """One way to serve one class. Its methods take an array of allotted times."""

    service: Distribution  # at the station's speed
    patience_rate: float  # 1 / mean patience if that is exponential, and otherwise 0
    expires: str
    noticed: bool  # whether the server sees that a task is complete
    success: float
    allot: float | None  # None: a policy chooses

    @property
    def expiry_rate(self) -> float:
        """The rate at which the deadline frees the server."""
        return self.patience_rate if self.expires == "in_service" else 0.0

    def holding_probability(self, t: Floats) -> Floats:
        """P(T > t), for t less than the allotted time."""
        unfinished = self.service.tail(t) if self.noticed else 1.0
        return np.asarray(unfinished * np.exp(-self.expiry_rate * t))

    def holding_transform(self, rates: Floats, allots: Floats) -> Floats:
        """D(s), the integral of exp(-st) P(T > t): a row per allotted time, a column per s."""
        rates = rates + self.expiry_rate
        if self.noticed:
            return discounted_tail_integral(self.service, rates, allots)
        return _exponential_integral(rates, allots)

    def mean_holding_time(self, allots: Floats) -> Floats:
        """E[T], which is D(0)."""
        return self.holding_transform(np.zeros(1), allots)[:, 0]

    def finished(self, allots: Floats) -> Floats:
        """The probability that a service that starts is completed, and so counts as throughput."""
        return self._done_before(self.expiry_rate, allots)

    def in_time(self, allots: Floats) -> Floats:
        """The probability that it is completed before the deadline: q without `success`."""
        return self._done_before(0.0 if self.expires == "in_queue" else self.patience_rate, allots)

    def _done_before(self, rate: float, allots: Floats) -> Floats:
        """E[exp(-rate S); S <= allot], by integration by parts."""
        cut_off = np.where(np.isinf(allots), 0.0, self.service.tail(np.minimum(allots, 1e300)))
        if not rate:
            return 1 - cut_off
        expired = rate * discounted_tail_integral(self.service, np.array([rate]), allots)[:, 0]
        return np.asarray(np.maximum(1 - cut_off * np.exp(-rate * allots) - expired, 0.0))


def patience_rate_of(tasks: TaskClass) -> float:
    """The abandonment rate of a waiting task if its patience is exponential, and otherwise 0."""
    return 1 / tasks.patience.mean if isinstance(tasks.patience, Exponential) else 0.0


def service_options(model: Model, tasks: TaskClass) -> tuple[ServiceOption, ...]:
    """The class's options under a policy. Without a policy there is one, and its `allot` is set."""
    shared = patience_rate_of(tasks), tasks.expires, tasks.completion == "noticed"
    if not tasks.options:
        allot = math.inf if tasks.allot is None else tasks.allot
        service = model.service_time(tasks)
        return (ServiceOption(service, *shared, tasks.success, _rounded_up(allot, service)),)
    options = []
    for given in tasks.options:
        service = given.service.scaled(1 / model.stations[0].speed)
        cut_off = None if given.allot is None else _rounded_up(given.allot, service)
        options.append(ServiceOption(service, *shared, given.success, cut_off))
    return tuple(options)


def _rounded_up(allot: float, service: Distribution) -> float:
    """`allot`, raised to any fixed service time that exceeds it only by a rounding error."""
    return max((x for x in service.atoms() if allot < x <= allot * (1 + 1e-9)), default=allot)


def _exponential_integral(rates: Floats, ends: Floats) -> Floats:
    """The integral of exp(-st) from 0 to each end (rows), for each rate s (columns)."""
    safe = np.where(rates > 0, rates, 1.0)
    return np.where(rates > 0, -np.expm1(-np.outer(ends, safe)) / safe, ends[:, None])


def discounted_tail_integral(distribution: Distribution, rates: Floats, ends: Floats) -> Floats:
    """The integral of exp(-st) P(X > t) from 0 to each end (rows), for each rate s (columns)."""
    if isinstance(distribution, Exponential):
        return _exponential_integral(rates + 1 / distribution.mean, ends)
    if isinstance(distribution, Mixture):  # separately, or a rare, long part would be cut off
        parts = zip(distribution.weights, distribution.parts, strict=True)
        return np.asarray(
            sum(weight * discounted_tail_integral(part, rates, ends) for weight, part in parts)
        )
    edges = tail_curve(distribution).edges
    if rates.max() > 0:
        edges = merged_edges(0.0, edges[-1], edges, doublings(1 / rates.max(), edges[-1]))
    found = integrals_up_to(
        lambda t: distribution.tail(t)[..., None] * np.exp(-t[..., None] * rates),
        edges,
        ends,
        len(rates),
    )
    # A heavy tail has some of its mean beyond the last edge.
    found[np.outer(np.isinf(ends), rates == 0)] = distribution.mean
    return found
