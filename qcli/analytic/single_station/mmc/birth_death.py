"""The `birth-death` solver: M/M/c/K/N with one priority and one exponential service time."""

import math

from qcli.analytic.single_station.mmc.erlang import MMcFCFS, MMcMeans, MMcNumber
from qcli.analytic.single_station.station_model import COMMON_FEATURES, StationModel, saturates
from qcli.analytic.solver import Solver
from qcli.analytic.station import StationSolution, Stream
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.numerics.erlang import erlang_c


def solve(model: Model) -> StationSolution:
    """Solve the model, or raise `NotApplicableError` if it is not a birth-death process."""
    station = StationModel.of(model)
    mean = station.exponential_mean()
    if mean is None:
        raise NotApplicableError("the classes do not share one exponential service time")
    if len(station.levels) > 1:
        raise NotApplicableError("the classes have priorities")
    if station.discipline == "sjf" or station.repeats_work:
        raise NotApplicableError("service times affect the order or the amount of work")
    return solve_level(station)


def solve_level(station: StationModel) -> StationSolution:
    """Solve a station with one priority level, whose service is exponential or insensitive."""
    load = station.load()
    poisson_input = all(
        task_class.population is None and not task_class.balk
        for task_class in station.model.classes
    )
    if poisson_input and station.capacity == math.inf and not saturates(load, station.servers):
        number = MMcNumber(int(station.servers), load, erlang_c(int(station.servers), load))
        return StationSolution(
            station.model, mmc_streams(station, station.levels[0], number), number
        )
    from qcli.analytic.single_station.mmc.finite import solve_birth_death

    return solve_birth_death(station)


def mmc_streams(station: StationModel, members: list[int], total: MMcNumber) -> list[Stream]:
    """Return the streams of the classes `members`, which together form an M/M/c queue."""
    servers, load, delay_probability = total.servers, total.load, total.delay_probability
    numbers = [
        MMcNumber(servers, load, delay_probability, station.load([index]) / load if load else 1.0)
        for index in members
    ]
    if station.discipline == "lcfs" and station.preemption == "none":
        from qcli.analytic.single_station.mmc.pooled_server import lcfs_streams

        return lcfs_streams(station, total, numbers)
    stream_type = _stream_type(station, members)
    return [
        stream_type(
            station.rates[i],
            station.services[i].mean,
            number,
            starts_on_arrival=station.starts_on_arrival,
        )
        for i, number in zip(members, numbers, strict=True)
    ]


def _stream_type(station: StationModel, members: list[int]) -> type[MMcMeans]:
    if station.discipline == "fcfs":
        return MMcFCFS
    from qcli.analytic.single_station.mmc.random_order import MM1ProcessorSharing, MMcRandomOrder

    if station.discipline == "random":
        return MMcRandomOrder
    shared = (
        station.discipline == "ps" and station.servers == 1 and station.exponential_mean(members)
    )
    return MM1ProcessorSharing if shared else MMcMeans


SOLVER = Solver(
    "birth-death",
    "exact",
    "Erlang (1917); Kleinrock (1975)",
    COMMON_FEATURES | {"servers", "capacity", "balk", "population", "general_think"},
    solve,
    covers="M/M/c/K/N in all its special cases (Erlang C), with balking",
    page="one-station.md",
)
