"""The simplified view of a one-station model that the single-station solvers work on."""

import math
from dataclasses import dataclass

from qcli.analytic.solver import NON_QUEUEING_FEATURES
from qcli.errors import NotApplicableError
from qcli.model.core import Model, PerSize
from qcli.model.distributions import Deterministic, Distribution, Exponential

# Features that every solver here accepts. It then checks whether they affect the model.
COMMON_FEATURES = NON_QUEUEING_FEATURES | {
    "classes",
    "per_size",
    "priority",
    "priorities:ignore",
    "when_full:block",
    *(f"discipline:{name}" for name in ("lcfs", "random", "sjf", "ps", "edf")),
    *(f"preemption:{name}" for name in ("resume", "restart", "resample")),
}
ROUNDING = 1e-12  # relative tolerance, so that 12/h times 5 min counts as a load of exactly 1


def saturates(load: float, servers: float) -> bool:
    """Whether an offered load, in erlangs, reaches the number of servers to within rounding."""
    return load >= servers * (1 - ROUNDING)


@dataclass(frozen=True, slots=True)
class StationModel:
    """A one-station model, without the priorities, discipline or preemption that have no effect."""

    model: Model
    servers: float
    capacity: float
    services: list[Distribution]  # by class
    rates: list[float]  # arrival rates by class; 0 for a finite population
    levels: list[list[int]]  # the class indexes of each priority, highest priority first
    discipline: str
    preemption: str
    has_queue: bool  # False if there is a server for every task that can be present

    @classmethod
    def of(cls, model: Model) -> "StationModel":
        """Build the view of a model's only station."""
        station, classes = model.stations[0], model.classes
        services = [model.service_time(task_class) for task_class in classes]
        capacity = math.inf if station.capacity is None else station.capacity
        sources = sum(math.inf if t.population is None else t.population for t in classes)
        has_queue = min(capacity, sources) > station.servers
        by_priority: dict[int, list[int]] = {}
        obeyed = has_queue and station.priorities == "obey"
        for index, task_class in enumerate(classes):
            by_priority.setdefault(task_class.priority if obeyed else 0, []).append(index)
        levels = [by_priority[rank] for rank in sorted(by_priority)]
        discipline = (
            _effective_discipline(station.discipline, services, levels) if has_queue else "fcfs"
        )
        preempts = len(levels) > 1 or discipline == "lcfs"
        preemption = _effective_preemption(model, services, discipline) if preempts else "none"
        rates = [task_class.arrival_rate for task_class in classes]
        return cls(
            model,
            station.servers,
            capacity,
            services,
            rates,
            levels,
            discipline,
            preemption,
            has_queue,
        )

    @property
    def repeats_work(self) -> bool:
        """Whether preempted tasks lose the service that they have had (preemptive-repeat)."""
        return self.preemption in ("restart", "resample")

    @property
    def starts_on_arrival(self) -> bool:
        """Whether an arrival starts service at once even if its own level occupies every server."""
        return self.discipline == "ps" or (self.discipline == "lcfs" and self.preemption != "none")

    @property
    def is_poisson(self) -> bool:
        """Whether every class has single Poisson arrivals."""
        classes = self.model.classes
        return all(isinstance(t.arrivals, Exponential) and not t.batch for t in classes)

    def load(self, members: list[int] | None = None) -> float:
        """Return the offered load, in erlangs, of the given classes or of all classes."""
        chosen = range(len(self.services)) if members is None else members
        return math.fsum(self.rates[index] * self.services[index].mean for index in chosen)

    def exponential_mean(self, members: list[int] | None = None) -> float | None:
        """Return the mean service time if the classes share one exponential, or else None."""
        services = self.services if members is None else [self.services[index] for index in members]
        mean = services[0].mean
        alike = (
            isinstance(service, Exponential) and math.isclose(service.mean, mean, rel_tol=1e-14)
            for service in services
        )
        return mean if all(alike) else None


def _effective_discipline(named: str, services: list[Distribution], levels: list[list[int]]) -> str:
    """Return the discipline, or FCFS where it is equivalent."""
    if named == "sjf":
        distinct = ({services[index] for index in level} for level in levels)
        if all(len(each) == 1 and isinstance(each.pop(), Deterministic) for each in distinct):
            return "fcfs"
    return "fcfs" if named == "edf" else named  # without patience there are no deadlines


def _effective_preemption(model: Model, services: list[Distribution], discipline: str) -> str:
    """Return the preemption rule. Resampling an exponential time is the same as resuming it."""
    named = model.stations[0].preemption
    if named != "resample":
        return named
    if any(isinstance(model.service(task_class, 0), PerSize) for task_class in model.classes):
        raise NotApplicableError("a service time that depends on size cannot be resampled")
    memoryless = discipline != "sjf" and all(
        isinstance(service, Exponential) for service in services
    )
    return "resume" if memoryless else named
