"""A task class with its patience and service, as the FCFS abandonment solvers use it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.model.distributions import Distribution, Exponential, Gamma
from qcli.numerics.arrays import Floats
from qcli.numerics.piecewise import doublings, merged_edges
from qcli.policy.service_option import ServiceOption, service_options
from qcli.policy.tail_curves import tail_curve


@dataclass(frozen=True)
class ImpatientClass:
    """One class: its arrival rate, patience (None if infinite), service and allotted time."""

    rate: float
    patience: Distribution | None
    option: ServiceOption
    allot: float

    @property
    def memoryless(self) -> bool:
        """Whether the patience is exponential or infinite."""
        return isinstance(self.patience, Exponential | None)

    @property
    def expires_in_service(self) -> bool:
        """Whether a deadline that passes during service frees the server."""
        return self.patience is not None and self.option.expires == "in_service"

    @property
    def safe_in_service(self) -> bool:
        """Whether the deadline stops mattering once service has started."""
        return self.patience is None or self.option.expires == "in_queue"

    def patience_tail(self, t: Floats) -> Floats:
        """P(patience > t)."""
        return self.patience.tail(t) if self.patience else np.ones_like(t)

    def start_probability(self, t: Floats) -> Floats:
        """P(patience >= t): a task whose turn comes just as its patience ends is served."""
        return self.patience_tail(np.nextafter(t, -1.0))

    def holding_tail(self, t: Floats) -> Floats:
        """The probability that a task holds the server for longer than t, ignoring its deadline."""
        return np.where(t < self.allot, self.service_tail(t) if self.option.noticed else 1.0, 0.0)

    def service_tail(self, t: Floats) -> Floats:
        """P(service > t). For a gamma distribution the fitted curve is ten times as fast."""
        service = self.option.service
        if not isinstance(service, Gamma):
            return service.tail(t)
        curve = tail_curve(service)
        return np.where(t < curve.edges[-1], curve(np.minimum(t, curve.edges[-1])), 0.0)

    @cached_property
    def patience_edges(self) -> Floats:
        """Points from 0 to the far tail, between which the patience is smooth."""
        return tail_curve(self.patience).edges if self.patience else np.zeros(1)

    @cached_property
    def service_edges(self) -> Floats:
        """The same for service, far enough out for the third moment of a heavy tail."""
        service = self.option.service
        edges = tail_curve(service).edges
        farther = doublings(edges[-1], edges[-1] * 1e12)
        end = farther[min(int((service.tail(farther) > 1e-60).sum()), len(farther) - 1)]
        end = min(end, self.allot) if self.option.noticed else self.allot
        return merged_edges(0.0, end or edges[-1], edges, farther)

    @cached_property
    def mean_holding_time(self) -> float:
        """Of a task that starts. A deadline in service counts only if it is exponential."""
        return float(self.option.mean_holding_time(np.array([self.allot]))[0])

    @cached_property
    def finished(self) -> float:
        """The probability that a service that starts is completed."""
        return float(self.option.finished(np.array([self.allot]))[0])

    @cached_property
    def in_time(self) -> float:
        """The probability that a service that starts is completed before the deadline."""
        return float(self.option.in_time(np.array([self.allot]))[0])

    @property
    def has_no_allot(self) -> bool:
        return math.isinf(self.allot)


def classes_of(model: Model) -> list[ImpatientClass]:
    """The model's classes. The model must have no policy, so that each has one service option."""
    classes = []
    for tasks in model.classes:
        (option,) = service_options(model, tasks)
        assert option.allot is not None
        classes.append(ImpatientClass(tasks.arrival_rate, tasks.patience, option, option.allot))
    return classes


def serves_in_arrival_order(model: Model) -> bool:
    """True under FCFS, and False under another order that has the same means.

    Raises `NotApplicableError` if the order of service changes the means.
    """
    station = model.stations[0]
    if station.priorities == "obey" and len({tasks.priority for tasks in model.classes}) > 1:
        raise NotApplicableError("it needs one priority for all classes")
    if station.discipline == "fcfs":
        return True
    if len(model.classes) > 1 or not isinstance(model.classes[0].patience, Exponential):
        raise NotApplicableError(f"{station.discipline} needs one class with exponential patience")
    return False


def require_finite_work(classes: list[ImpatientClass]) -> None:
    """Raise `NotApplicableError` if some class holds the server for an infinite mean time."""
    if any(
        math.isinf(tasks.mean_holding_time) and not tasks.expires_in_service for tasks in classes
    ):
        raise NotApplicableError("a service with no time limit has an infinite mean")
