"""A model of one station as its solvers see it, with the rules that can never act taken out."""

import math
from dataclasses import dataclass

from qcli.analytic.solver import NON_QUEUEING_FEATURES
from qcli.errors import NotApplicableError
from qcli.model.core import Model, PerSize
from qcli.model.distributions import Deterministic, Distribution, Exponential

# What every solver here takes, if only to find that it makes no difference or to decline.
COMMON_FEATURES = NON_QUEUEING_FEATURES | {
    "classes",
    "per_size",
    "priority",
    "priorities:ignore",
    "when_full:block",
    *(f"discipline:{name}" for name in ("lcfs", "random", "sjf", "ps", "edf")),
    *(f"preemption:{name}" for name in ("resume", "restart", "resample")),
}
ROUNDING = 1e-12  # 12/h times 5 min is a load of 1, whatever its last digit


def saturates(load: float, servers: float) -> bool:
    return load >= servers * (1 - ROUNDING)


@dataclass(frozen=True, slots=True)
class StationModel:
    model: Model
    servers: float
    capacity: float
    laws: list[Distribution]  # of service, by class
    rates: list[float]  # of arrival, by class; 0 for a population
    levels: list[list[int]]  # the classes of each priority, the most urgent first
    discipline: str
    preemption: str
    has_queue: bool  # False if there is a server for every task that can be present

    @classmethod
    def of(cls, model: Model) -> "StationModel":
        station, classes = model.stations[0], model.classes
        laws = [model.service_time(tasks) for tasks in classes]
        capacity = math.inf if station.capacity is None else station.capacity
        sources = sum(math.inf if t.population is None else t.population for t in classes)
        has_queue = min(capacity, sources) > station.servers
        ranks: dict[int, list[int]] = {}
        obeyed = has_queue and station.priorities == "obey"
        for index, tasks in enumerate(classes):
            ranks.setdefault(tasks.priority if obeyed else 0, []).append(index)
        levels = [ranks[rank] for rank in sorted(ranks)]
        discipline = _discipline(station.discipline, laws, levels) if has_queue else "fcfs"
        preempts = len(levels) > 1 or discipline == "lcfs"
        preemption = _preemption(model, laws, discipline) if preempts else "none"
        rates = [tasks.arrival_rate for tasks in classes]
        return cls(
            model, station.servers, capacity, laws, rates, levels, discipline, preemption, has_queue
        )

    @property
    def repeats_work(self) -> bool:
        return self.preemption in ("restart", "resample")

    @property
    def serves_newcomers(self) -> bool:
        """Whether a task starts at once even when its own level holds every server."""
        return self.discipline == "ps" or (self.discipline == "lcfs" and self.preemption != "none")

    @property
    def is_poisson(self) -> bool:
        classes = self.model.classes
        return all(isinstance(t.arrivals, Exponential) and not t.batch for t in classes)

    def load(self, members: list[int] | None = None) -> float:
        chosen = range(len(self.laws)) if members is None else members
        return math.fsum(self.rates[index] * self.laws[index].mean for index in chosen)

    def exponential_mean(self, members: list[int] | None = None) -> float | None:
        """The mean of the one exponential service time that these classes share, if they do."""
        laws = self.laws if members is None else [self.laws[index] for index in members]
        mean = laws[0].mean
        alike = (
            isinstance(law, Exponential) and math.isclose(law.mean, mean, rel_tol=1e-14)
            for law in laws
        )
        return mean if all(alike) else None


def _discipline(named: str, laws: list[Distribution], levels: list[list[int]]) -> str:
    if named == "sjf":
        kinds = ({laws[index] for index in level} for level in levels)
        if all(len(kind) == 1 and isinstance(kind.pop(), Deterministic) for kind in kinds):
            return "fcfs"
    return "fcfs" if named == "edf" else named  # without patience there are no deadlines


def _preemption(model: Model, laws: list[Distribution], discipline: str) -> str:
    named = model.stations[0].preemption
    if named != "resample":
        return named
    if any(isinstance(model.service(tasks, 0), PerSize) for tasks in model.classes):
        raise NotApplicableError("a service time that goes with size cannot be drawn afresh")
    memoryless = discipline != "sjf" and all(isinstance(law, Exponential) for law in laws)
    return "resume" if memoryless else named
