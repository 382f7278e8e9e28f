"""Results that hold at any G/G/c station: throughput, utilization and stability.

They follow from Little's law (1961) and the stability condition of Loynes (1962).
"""

import math

from qcli.analytic.single_station.overload import overloaded_streams, stable_levels
from qcli.analytic.single_station.station_model import COMMON_FEATURES, ROUNDING, StationModel
from qcli.analytic.single_station.streams import (
    BusyOrIdle,
    MeansOnlyStream,
    NoWaitStream,
    TwoPointNumber,
)
from qcli.analytic.solver import Solver
from qcli.analytic.station import Occupancy, StationSolution, Stream, UnboundedOccupancy
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.model.distributions import (
    Deterministic,
    Distribution,
    Empirical,
    Mixture,
    Triangular,
    Uniform,
)
from qcli.model.features import features_of

# With any of these features, some arrivals may not be served.
_LOSS_FEATURES = frozenset({"capacity", "sections", "balk"})


class _OfferedOnlyStream(Stream):
    """A class for which only the arrival rate and the offered load are known."""

    def blocking(self) -> None:
        return None

    abandonment = blocking


def _residual_service_is_infinite(station: StationModel, stable: int) -> bool:
    """Whether arrivals must wait for a residual service time whose mean is infinite."""
    if station.servers > 1 or station.preemption != "none" or station.discipline == "ps":
        return False
    served = station.levels[: stable + (station.discipline != "sjf")]
    return any(station.services[i].variance == math.inf for members in served for i in members)


def solve(model: Model) -> StationSolution:
    """Solve for the measures that do not depend on the shapes of the distributions."""
    station, losses = StationModel.of(model), features_of(model) & _LOSS_FEATURES
    if not all(station.rates):
        raise NotApplicableError("the mean interarrival time is infinite")
    if losses <= {"capacity"} and _never_waits(station):
        return _solve_without_waits(station)
    if losses or station.repeats_work:
        offered = [
            _OfferedOnlyStream(r, service.mean)
            for r, service in zip(station.rates, station.services, strict=True)
        ]
        return StationSolution(model, offered)
    stable, spare = stable_levels(station)
    wait = math.inf if _residual_service_is_infinite(station, stable) else None
    streams: dict[int, Stream] = {
        i: MeansOnlyStream(station.rates[i], service.mean, wait, None)
        for i, service in enumerate(station.services)
    }
    if stable == len(station.levels):
        number = BusyOrIdle(1 - spare) if station.servers == 1 else None
        return StationSolution(model, list(streams.values()), number)
    streams |= _unstable_streams(station, stable, spare)
    return StationSolution(
        model, list(streams.values()), UnboundedOccupancy(), totals={"utilization": 1.0}
    )


def _unstable_streams(station: StationModel, level: int, spare: float) -> dict[int, Stream]:
    """Return the streams of the first unstable level and of the levels below it."""
    members, load = station.levels[level], station.load(station.levels[level])
    if load == math.inf and level and station.preemption == "none":
        raise NotApplicableError("an infinite mean service time delays the higher priorities too")
    critical = load <= spare + station.servers * ROUNDING
    if critical and _is_deterministic(station, level):
        raise NotApplicableError("with deterministic times, a load of exactly 1 may be stable")
    streams = overloaded_streams(station, level, spare)
    if station.discipline == "lcfs" and not (station.is_poisson or len(members) == 1):
        unknown = members  # a class that always arrives just after another may always be served
    elif station.discipline == "sjf" and len(members) > 1:
        unknown = [i for i in members if critical or _support(station.services[i])[1] < math.inf]
    else:
        unknown = []
    return streams | {
        i: _UnknownThroughputStream(station.rates[i], station.services[i].mean) for i in unknown
    }


class _UnknownThroughputStream(Stream):
    """A class in an overloaded level whose tasks may or may not all be served."""

    def throughput(self) -> None:
        return None


def _is_deterministic(station: StationModel, level: int) -> bool:
    """Whether all times and batch sizes of this level and those above it are deterministic."""
    members = [index for members in station.levels[: level + 1] for index in members]
    classes = [station.model.classes[index] for index in members]
    distributions = [station.services[index] for index in members]
    distributions += [
        each for task_class in classes for each in (task_class.arrivals, task_class.batch) if each
    ]
    return all(isinstance(each, Deterministic) for each in distributions)


def _support(distribution: Distribution) -> tuple[float, float]:
    """Return a lower and an upper bound on the values of a distribution."""
    if isinstance(distribution, Deterministic | Empirical | Uniform | Triangular):
        return min(distribution.kinks()), max(distribution.kinks())
    if isinstance(distribution, Mixture):
        lows, highs = zip(*map(_support, distribution.parts), strict=True)
        return min(lows), max(highs)
    return 0.0, math.inf


def _never_waits(station: StationModel) -> bool:
    """Whether every arrival is certain to find a free server, as in D/D/c up to a load of 1."""
    if station.servers == station.capacity == math.inf:
        return True
    max_present = 0.0
    for task_class, service in zip(station.model.classes, station.services, strict=True):
        min_interarrival, max_service = (
            _support(task_class.arrivals)[0] if task_class.arrivals else 0.0,
            _support(service)[1],
        )
        if min_interarrival == 0 or max_service == math.inf:
            return False
        batch = _support(task_class.batch)[1] if task_class.batch else 1
        max_present += batch * max(math.ceil(max_service / min_interarrival * (1 - ROUNDING)), 1)
    return max_present <= min(station.servers, station.capacity)


def _solve_without_waits(station: StationModel) -> StationSolution:
    streams = []
    for task_class, rate, service in zip(
        station.model.classes, station.rates, station.services, strict=True
    ):
        regular = isinstance(task_class.arrivals, Deterministic) and isinstance(
            service, Deterministic
        )
        single_server = station.servers == 1  # then there is never more than one
        number = (
            TwoPointNumber(rate * service.mean)
            if single_server or (regular and not task_class.batch)
            else None
        )
        streams.append(NoWaitStream(rate, service, number=number))
    total: Occupancy | None = UnboundedOccupancy() if station.load() == math.inf else None
    return StationSolution(station.model, streams, total)


SOLVER = Solver(
    "flow-balance",
    "exact",
    "Little (1961); Loynes (1962)",
    COMMON_FEATURES
    | _LOSS_FEATURES
    | {"servers", "infinite_servers", "general_arrivals", "general_service", "batch"},
    solve,
    covers="utilization, throughput and overload of any G/G/c",
    page="one-station.md",
)
