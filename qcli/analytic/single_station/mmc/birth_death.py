"""M/M/c/K/N: one exponential service time for all classes, and one level of priority."""

import math

from qcli.analytic.single_station.mmc.erlang import MMcFCFS, MMcMeans, MMcNumber, erlang_c
from qcli.analytic.single_station.station_model import COMMON_FEATURES, StationModel, saturates
from qcli.analytic.solver import Solver
from qcli.analytic.station import StationSolution, Stream
from qcli.errors import NotApplicableError
from qcli.model.core import Model


def solve(model: Model) -> StationSolution:
    stage = StationModel.of(model)
    mean = stage.exponential_mean()
    if mean is None:
        raise NotApplicableError("the classes do not share one exponential service time")
    if len(stage.levels) > 1:
        raise NotApplicableError("the classes have priorities")
    if stage.discipline == "sjf" or stage.repeats_work:
        raise NotApplicableError("the lengths of tasks affect the order or the amount of work")
    return solve_level(stage)


def solve_level(stage: StationModel) -> StationSolution:
    """Also for any service times where only their means matter."""
    load = stage.load()
    plain = all(tasks.population is None and not tasks.balk for tasks in stage.model.classes)
    if plain and stage.capacity == math.inf and not saturates(load, stage.servers):
        number = MMcNumber(int(stage.servers), load, erlang_c(int(stage.servers), load))
        return StationSolution(stage.model, mmc_streams(stage, stage.levels[0], number), number)
    from qcli.analytic.single_station.mmc.finite import solve_birth_death

    return solve_birth_death(stage)


def mmc_streams(stage: StationModel, members: list[int], whole: MMcNumber) -> list[Stream]:
    """The streams of classes that have the servers to themselves."""
    servers, load, delayed = whole.servers, whole.load, whole.delayed
    numbers = [
        MMcNumber(servers, load, delayed, stage.load([index]) / load if load else 1.0)
        for index in members
    ]
    if stage.discipline == "lcfs" and stage.preemption == "none":
        from qcli.analytic.single_station.mmc.preemptive_priority import newest_first

        return newest_first(stage, whole, numbers)
    kind = _stream_kind(stage, members)
    return [
        kind(stage.rates[i], stage.laws[i].mean, number, starts_at_once=stage.serves_newcomers)
        for i, number in zip(members, numbers, strict=True)
    ]


def _stream_kind(stage: StationModel, members: list[int]) -> type[MMcMeans]:
    if stage.discipline == "fcfs":
        return MMcFCFS
    from qcli.analytic.single_station.mmc.random_order import MM1ProcessorSharing, MMcRandomOrder

    if stage.discipline == "random":
        return MMcRandomOrder
    shared = stage.discipline == "ps" and stage.servers == 1 and stage.exponential_mean(members)
    return MM1ProcessorSharing if shared else MMcMeans


SOLVER = Solver(
    "birth-death",
    "exact",
    "Erlang 1917; Kleinrock 1975",
    COMMON_FEATURES | {"servers", "capacity", "balk", "population", "general_think"},
    solve,
)
