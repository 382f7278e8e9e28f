"""The `mmc-priority` solver: M/M/c with priorities and one exponential service time."""

from qcli.analytic.single_station.mmc.erlang import MMcNumber
from qcli.analytic.single_station.overload import overloaded_streams, stable_levels
from qcli.analytic.single_station.station_model import COMMON_FEATURES, StationModel
from qcli.analytic.solver import Solver
from qcli.analytic.station import StationSolution, UnboundedOccupancy
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.numerics.erlang import erlang_c


def solve(model: Model) -> StationSolution:
    """Solve each stable level exactly, and the other levels as overloaded."""
    station = StationModel.of(model)
    if len(station.levels) == 1:
        raise NotApplicableError("no class has priority over another")
    if station.discipline == "sjf" or station.repeats_work:
        raise NotApplicableError("service times affect the order or the amount of work")
    mean = station.exponential_mean()
    if mean is None:
        raise NotApplicableError("the classes do not share one exponential service time")
    from qcli.analytic.single_station.mmc.pooled_server import non_preemptive_streams
    from qcli.analytic.single_station.mmc.preemptive_priority import preemptive_streams

    servers, load = int(station.servers), station.load()
    stable, spare = stable_levels(station)
    is_stable = stable == len(station.levels)
    delay_probability = erlang_c(servers, load) if is_stable else 1.0
    if station.preemption == "none":
        by_class = non_preemptive_streams(station, delay_probability * servers / min(load, servers))
    else:
        by_class = preemptive_streams(station, stable, mean)
    if not is_stable:
        by_class |= overloaded_streams(station, stable, spare, erlang_c(servers, servers - spare))
    number = MMcNumber(servers, load, delay_probability) if is_stable else UnboundedOccupancy()
    return StationSolution(model, [by_class[i] for i in range(len(by_class))], number)


SOLVER = Solver(
    "mmc-priority",
    "exact",
    "Cobham (1954); Davis (1966)",
    COMMON_FEATURES | {"servers"},
    solve,
    needs=frozenset({"servers"}),
    covers="M/M/c with priorities and one mean service time",
    page="one-station.md",
)
