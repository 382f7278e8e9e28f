"""Insensitive queues, whose number in system depends on service times only through their mean.

They are M/G/infinity, the Erlang B and Engset loss systems, processor sharing and preemptive LCFS
(Kelly 1979). Each is solved as the corresponding Markovian queue.
"""

import math

from qcli.analytic.single_station.mmc.birth_death import solve_level
from qcli.analytic.single_station.station_model import COMMON_FEATURES, StationModel
from qcli.analytic.single_station.streams import NoWaitStream
from qcli.analytic.solver import Solver
from qcli.analytic.station import Occupancy, StationSolution, UnboundedOccupancy
from qcli.errors import NotApplicableError
from qcli.model.core import Model

_ANY_SERVICE = COMMON_FEATURES | {"general_service", "balk", "population", "general_think"}


def _infinite_server(model: Model) -> StationSolution:
    station = StationModel.of(model)
    if station.servers < math.inf:
        raise NotApplicableError("the number of servers is finite")
    if any(task_class.population is not None or task_class.balk for task_class in model.classes):
        return _loss_system(model)
    from qcli.analytic.single_station.number_in_system import InfiniteServerNumber

    def number(load: float) -> Occupancy:
        return InfiniteServerNumber(load) if load < math.inf else UnboundedOccupancy()

    streams = [
        NoWaitStream(rate, service, number=number(rate * service.mean))
        for rate, service in zip(station.rates, station.services, strict=True)
    ]
    return StationSolution(model, streams, number(station.load()))


def _loss_system(model: Model) -> StationSolution:
    station = StationModel.of(model)
    if station.has_queue:
        raise NotApplicableError("tasks can wait")
    _require_insensitive(station)
    if len(model.classes) > 1 and any(
        task_class.population is not None for task_class in model.classes
    ):
        from qcli.analytic.single_station.mmc.engset import solve_engset

        return solve_engset(station)
    from qcli.analytic.single_station.mmc.finite import solve_birth_death

    return solve_birth_death(station)


def _processor_sharing(model: Model) -> StationSolution:
    station = StationModel.of(model)
    if station.discipline != "ps" or len(station.levels) > 1:
        raise NotApplicableError("it needs processor sharing with one priority")
    _require_insensitive(station)
    return solve_level(station)


def _preemptive_lcfs(model: Model) -> StationSolution:
    station = StationModel.of(model)
    if (station.discipline, station.preemption, len(station.levels)) != ("lcfs", "resume", 1):
        raise NotApplicableError("it needs preemptive-resume LCFS with one priority")
    _require_insensitive(station)
    return solve_level(station)


def _require_insensitive(station: StationModel) -> None:
    """Raise `NotApplicableError` if the model is outside the conditions for insensitivity."""
    classes = station.model.classes
    if any(service.mean == math.inf for service in station.services):
        raise NotApplicableError("the mean service time is infinite")
    if len({task_class.balk for task_class in classes}) > 1 and station.exponential_mean() is None:
        raise NotApplicableError("the classes differ in both balking and service")
    never_blocked = not station.has_queue and station.capacity == math.inf and not classes[0].balk
    for task_class, service in zip(classes, station.services, strict=True):
        if task_class.think and task_class.think.is_discrete and service.is_discrete:
            steady = task_class.think.mean == 0 or task_class.population == len(classes) == 1
            if not (steady and (never_blocked or len(classes) == 1)):
                raise NotApplicableError(
                    "fixed think and service times can keep sources synchronized"
                )


def _features(*names: str, only: str = "") -> frozenset[str]:
    """Return the features that a solver accepts, restricted to the discipline `only` if given."""
    disciplines = (
        {name for name in COMMON_FEATURES if name.startswith("discipline:")} if only else set()
    )
    return _ANY_SERVICE - (disciplines - {f"discipline:{only}"}) | set(names)


SOLVERS = (
    Solver(
        "infinite-server",
        "exact",
        "Palm (1943)",
        _features("infinite_servers"),
        _infinite_server,
        covers="M/G/∞",
        page="one-station.md",
    ),
    Solver(
        "erlang-loss",
        "exact",
        "Erlang (1917); Engset (1918); Sevastyanov (1957)",
        _features("servers", "infinite_servers", "capacity"),
        _loss_system,
        covers="M/G/c/c (Erlang B) and Engset loss systems",
        page="one-station.md",
    ),
    Solver(
        "processor-sharing",
        "exact",
        "Kelly (1979)",
        _features("servers", "capacity", only="ps"),
        _processor_sharing,
        covers="M/G/c/K/N under processor sharing",
        page="one-station.md",
    ),
    Solver(
        "lcfs-preemptive",
        "exact",
        "Kelly (1979)",
        _features("capacity", only="lcfs"),
        _preemptive_lcfs,
        covers="M/G/1/K/N under preemptive LCFS",
        page="one-station.md",
    ),
)
