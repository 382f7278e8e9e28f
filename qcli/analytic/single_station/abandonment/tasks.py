"""One class as the solvers for first come, first served see it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.model.distributions import Distribution, Exponential, Gamma
from qcli.numerics.arrays import Floats
from qcli.numerics.piecewise import doublings, merged_edges
from qcli.policy.effort import Effort, efforts_of
from qcli.policy.tail_curves import tail_curve


@dataclass(frozen=True)
class Tasks:
    rate: float
    patience: Distribution | None
    effort: Effort
    allot: float

    @property
    def memoryless(self) -> bool:
        return isinstance(self.patience, Exponential | None)

    @property
    def freed_by_deadline(self) -> bool:
        return self.patience is not None and self.effort.expires == "in_service"

    @property
    def safe_in_service(self) -> bool:
        return self.patience is None or self.effort.expires == "in_queue"

    def lasting(self, t: Floats) -> Floats:
        """P(patience > t)."""
        return self.patience.tail(t) if self.patience else np.ones_like(t)

    def reaching(self, t: Floats) -> Floats:
        """P(patience >= t): a task that can start as its patience ends is served."""
        return self.lasting(np.nextafter(t, -1.0))

    def occupying(self, t: Floats) -> Floats:
        """The chance that a service lasts longer than t, were there no deadline."""
        return np.where(t < self.allot, self.unfinished(t) if self.effort.noticed else 1.0, 0.0)

    def unfinished(self, t: Floats) -> Floats:
        """P(service > t). The gamma function costs ten times as much as its fitted curve."""
        service = self.effort.service
        if not isinstance(service, Gamma):
            return service.tail(t)
        curve = tail_curve(service)
        return np.where(t < curve.edges[-1], curve(np.minimum(t, curve.edges[-1])), 0.0)

    @cached_property
    def patience_edges(self) -> Floats:
        return tail_curve(self.patience).edges if self.patience else np.zeros(1)

    @cached_property
    def service_edges(self) -> Floats:
        """They reach far enough for the third moment of a heavy tail, on which waits depend."""
        service = self.effort.service
        edges = tail_curve(service).edges
        farther = doublings(edges[-1], edges[-1] * 1e12)
        end = farther[min(int((service.tail(farther) > 1e-60).sum()), len(farther) - 1)]
        end = min(end, self.allot) if self.effort.noticed else self.allot
        return merged_edges(0.0, end or edges[-1], edges, farther)

    @cached_property
    def mean_held(self) -> float:
        """By a task that starts. A deadline in service counts only if it is exponential."""
        return float(self.effort.mean_held(np.array([self.allot]))[0])

    @cached_property
    def finished(self) -> float:
        return float(self.effort.finished(np.array([self.allot]))[0])

    @cached_property
    def in_time(self) -> float:
        return float(self.effort.in_time(np.array([self.allot]))[0])

    @property
    def uncut(self) -> bool:
        return math.isinf(self.allot)


def tasks_of(model: Model) -> list[Tasks]:
    found = []
    for tasks in model.classes:
        (effort,) = efforts_of(model, tasks)
        assert effort.allot is not None
        found.append(Tasks(tasks.arrival_rate, tasks.patience, effort, effort.allot))
    return found


def in_order(model: Model) -> bool:
    """Whether tasks start in order of arrival. If not, only means are known, or it is refused."""
    station = model.stations[0]
    if station.priorities == "obey" and len({tasks.priority for tasks in model.classes}) > 1:
        raise NotApplicableError("it needs one priority for all classes")
    if station.discipline == "fcfs":
        return True
    if len(model.classes) > 1 or not isinstance(model.classes[0].patience, Exponential):
        raise NotApplicableError(f"{station.discipline} needs one class with exponential patience")
    return False


def require_finite_work(classes: list[Tasks]) -> None:
    if any(math.isinf(tasks.mean_held) and not tasks.freed_by_deadline for tasks in classes):
        raise NotApplicableError("a service that nothing cuts off has no finite mean")
