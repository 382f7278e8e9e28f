"""What one service costs and yields when it may be cut off, or its task may expire.

`docs/background/deadlines.md` defines T, D and q.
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
class Effort:
    """One way to serve one class. Its methods take an array of allotted times."""

    service: Distribution  # at the station's speed
    decay: float  # the rate of exponential patience, else 0
    expires: str
    noticed: bool
    success: float
    allot: float | None  # None: a policy chooses

    @property
    def decay_in_service(self) -> float:
        """The rate at which the deadline frees the server."""
        return self.decay if self.expires == "in_service" else 0.0

    def holding(self, t: Floats) -> Floats:
        """P(T > t), before the allotted time is up."""
        unfinished = self.service.tail(t) if self.noticed else 1.0
        return np.asarray(unfinished * np.exp(-self.decay_in_service * t))

    def held(self, rates: Floats, allots: Floats) -> Floats:
        """D(s), with a row for each allotted time and a column for each rate s. D(0) is E[T]."""
        rates = rates + self.decay_in_service
        return discounted(self.service, rates, allots) if self.noticed else _fading(rates, allots)

    def mean_held(self, allots: Floats) -> Floats:
        return self.held(np.zeros(1), allots)[:, 0]

    def finished(self, allots: Floats) -> Floats:
        """The chance that a started service counts as throughput."""
        return self._done_before(self.decay_in_service, allots)

    def in_time(self, allots: Floats) -> Floats:
        """q, before the chance of `success`."""
        return self._done_before(0.0 if self.expires == "in_queue" else self.decay, allots)

    def _done_before(self, rate: float, allots: Floats) -> Floats:
        """E[exp(-rate S); S <= allot], by parts."""
        cut_off = np.where(np.isinf(allots), 0.0, self.service.tail(np.minimum(allots, 1e300)))
        if not rate:
            return 1 - cut_off
        expired = rate * discounted(self.service, np.array([rate]), allots)[:, 0]
        return np.asarray(np.maximum(1 - cut_off * np.exp(-rate * allots) - expired, 0.0))


def decay_of(tasks: TaskClass) -> float:
    return 1 / tasks.patience.mean if isinstance(tasks.patience, Exponential) else 0.0


def efforts_of(model: Model, tasks: TaskClass) -> tuple[Effort, ...]:
    """Under a policy, one for each option. Otherwise just one, whose `allot` is set."""
    shared = decay_of(tasks), tasks.expires, tasks.completion == "noticed"
    if not tasks.options:
        allot = math.inf if tasks.allot is None else tasks.allot
        service = model.service_time(tasks)
        return (Effort(service, *shared, tasks.success, _covering(allot, service)),)
    efforts = []
    for option in tasks.options:
        service = option.service.scaled(1 / model.stations[0].speed)
        cut_off = None if option.allot is None else _covering(option.allot, service)
        efforts.append(Effort(service, *shared, option.success, cut_off))
    return tuple(efforts)


def _covering(allot: float, service: Distribution) -> float:
    """`allot`, raised to any fixed service time that exceeds it only by a rounding error."""
    return max((x for x in service.atoms() if allot < x <= allot * (1 + 1e-9)), default=allot)


def _fading(rates: Floats, ends: Floats) -> Floats:
    """The integral of exp(-s t) from 0 to each end."""
    safe = np.where(rates > 0, rates, 1.0)
    return np.where(rates > 0, -np.expm1(-np.outer(ends, safe)) / safe, ends[:, None])


def discounted(law: Distribution, rates: Floats, ends: Floats) -> Floats:
    """The integral of exp(-s t) P(X > t) from 0 to each end."""
    if isinstance(law, Exponential):
        return _fading(rates + 1 / law.mean, ends)
    if isinstance(law, Mixture):  # part by part, or a rare, long one would be cut off
        parts = zip(law.weights, law.parts, strict=True)
        return np.asarray(sum(weight * discounted(part, rates, ends) for weight, part in parts))
    edges = tail_curve(law).edges
    if rates.max() > 0:
        edges = merged_edges(0.0, edges[-1], edges, doublings(1 / rates.max(), edges[-1]))
    found = integrals_up_to(
        lambda t: law.tail(t)[..., None] * np.exp(-t[..., None] * rates), edges, ends, len(rates)
    )
    found[np.outer(np.isinf(ends), rates == 0)] = law.mean  # a heavy tail outlasts the panels
    return found
