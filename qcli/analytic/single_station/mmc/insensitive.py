"""Stations at which only the mean of the service time matters to the number present."""

import math

from qcli.analytic.single_station.mmc.birth_death import solve_level
from qcli.analytic.single_station.station_model import COMMON_FEATURES, StationModel
from qcli.analytic.single_station.streams import NoWaitStream
from qcli.analytic.solver import Solver
from qcli.analytic.station import Occupancy, StationSolution, UnboundedOccupancy
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.model.distributions import Distribution

_ANY_SERVICE = COMMON_FEATURES | {"general_service", "balk", "population", "general_think"}


def _infinite_server(model: Model) -> StationSolution:
    stage = StationModel.of(model)
    if stage.servers < math.inf:
        raise NotApplicableError("the servers are not endless")
    if any(tasks.population is not None or tasks.balk for tasks in model.classes):
        return _no_queue(model)
    from qcli.analytic.single_station.number_in_system import InfiniteServerNumber

    def number(load: float) -> Occupancy:
        return InfiniteServerNumber(load) if load < math.inf else UnboundedOccupancy()

    streams = [
        NoWaitStream(rate, law, number=number(rate * law.mean))
        for rate, law in zip(stage.rates, stage.laws, strict=True)
    ]
    return StationSolution(model, streams, number(stage.load()))


def _no_queue(model: Model) -> StationSolution:
    stage = StationModel.of(model)
    if stage.has_queue:
        raise NotApplicableError("tasks can wait")
    _check(stage)
    if len(model.classes) > 1 and any(tasks.population is not None for tasks in model.classes):
        from qcli.analytic.single_station.mmc.engset import solve_engset

        return solve_engset(stage)
    from qcli.analytic.single_station.mmc.finite import solve_birth_death

    return solve_birth_death(stage)


def _sharing(model: Model) -> StationSolution:
    stage = StationModel.of(model)
    if stage.discipline != "ps" or len(stage.levels) > 1:
        raise NotApplicableError("the tasks do not all share the servers")
    _check(stage)
    return solve_level(stage)


def _stack(model: Model) -> StationSolution:
    stage = StationModel.of(model)
    if (stage.discipline, stage.preemption, len(stage.levels)) != ("lcfs", "resume", 1):
        raise NotApplicableError("the newest task does not always take the server")
    _check(stage)
    return solve_level(stage)


def _check(stage: StationModel) -> None:
    classes = stage.model.classes
    if any(law.mean == math.inf for law in stage.laws):
        raise NotApplicableError("the mean service time is infinite")
    if len({tasks.balk for tasks in classes}) > 1 and stage.exponential_mean() is None:
        raise NotApplicableError("the classes differ in both balking and service")
    unhindered = not stage.has_queue and stage.capacity == math.inf and not classes[0].balk
    for tasks, law in zip(classes, stage.laws, strict=True):
        if tasks.think and _is_discrete(tasks.think) and _is_discrete(law):
            steady = tasks.think.mean == 0 or tasks.population == len(classes) == 1
            if not (steady and (unhindered or len(classes) == 1)):
                raise NotApplicableError("with fixed think and service times, sources keep in step")


def _is_discrete(law: Distribution) -> bool:
    return math.fsum(law.atoms().values()) > 1 - 1e-9


def _features(*names: str, only: str = "") -> frozenset[str]:
    orders = {name for name in COMMON_FEATURES if name.startswith("discipline:")} if only else set()
    return _ANY_SERVICE - (orders - {f"discipline:{only}"}) | set(names)


SOLVERS = (
    Solver(
        "infinite-server", "exact", "Palm 1943", _features("infinite_servers"), _infinite_server
    ),
    Solver(
        "erlang-loss",
        "exact",
        "Erlang 1917; Engset 1918; Sevastyanov 1957",
        _features("servers", "infinite_servers", "capacity"),
        _no_queue,
    ),
    Solver(
        "processor-sharing",
        "exact",
        "Kelly 1979",
        _features("servers", "capacity", only="ps"),
        _sharing,
    ),
    Solver("lcfs-preemptive", "exact", "Kelly 1979", _features("capacity", only="lcfs"), _stack),
)
