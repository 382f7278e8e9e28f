"""What holds at any station: the work that comes in is done, or else it piles up."""

import math

from qcli.analytic.single_station.overload import overloaded_streams, stable_levels
from qcli.analytic.single_station.station_model import COMMON_FEATURES, ROUNDING, StationModel
from qcli.analytic.single_station.streams import BusyOrIdle, NoWaitStream, TwoPointNumber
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

# With any of these, not every task that arrives is served.
_LOSSES = frozenset({"capacity", "sections", "balk"})


class _OfferedOnlyStream(Stream):
    """Tasks of which nothing is known but what arrives."""

    def blocking(self) -> None:
        return None

    abandonment = blocking


class _InfiniteWaitStream(Stream):
    def mean_wait(self) -> float:
        return math.inf


def _is_held_up(stage: StationModel, stable: int) -> bool:
    """Whether all must wait for the rest of a service, and that rest has no mean."""
    if stage.servers > 1 or stage.preemption != "none" or stage.discipline == "ps":
        return False
    served = stage.levels[: stable + (stage.discipline != "sjf")]
    return any(stage.laws[i].variance == math.inf for members in served for i in members)


def solve(model: Model) -> StationSolution:
    stage, losses = StationModel.of(model), features_of(model) & _LOSSES
    if not all(stage.rates):
        raise NotApplicableError("the gaps between arrivals have no mean")
    if losses <= {"capacity"} and _never_waits(stage):
        return _without_waits(stage)
    if losses or stage.repeats_work:
        offered = [
            _OfferedOnlyStream(r, law.mean) for r, law in zip(stage.rates, stage.laws, strict=True)
        ]
        return StationSolution(model, offered)
    stable, spare = stable_levels(stage)
    kind = _InfiniteWaitStream if _is_held_up(stage, stable) else Stream
    streams = {i: kind(stage.rates[i], law.mean) for i, law in enumerate(stage.laws)}
    if stable == len(stage.levels):
        number = BusyOrIdle(1 - spare) if stage.servers == 1 else None
        return StationSolution(model, list(streams.values()), number)
    streams |= _overloaded(stage, stable, spare)
    return StationSolution(
        model, list(streams.values()), UnboundedOccupancy(), totals={"utilization": 1.0}
    )


def _overloaded(stage: StationModel, level: int, spare: float) -> dict[int, Stream]:
    members, load = stage.levels[level], stage.load(stage.levels[level])
    if load == math.inf and level and stage.preemption == "none":
        raise NotApplicableError("a service time with no mean holds up the higher priorities too")
    just_full = load <= spare + stage.servers * ROUNDING
    if just_full and _runs_like_clockwork(stage, level):
        raise NotApplicableError("fixed times at a load of exactly 1 need not build a queue")
    streams = overloaded_streams(stage, level, spare)
    if stage.discipline == "lcfs" and not (stage.is_poisson or len(members) == 1):
        unsure = members  # a class that always comes just after another may never be left behind
    elif stage.discipline == "sjf" and len(members) > 1:
        unsure = [i for i in members if just_full or _bounds(stage.laws[i])[1] < math.inf]
    else:
        unsure = []
    return streams | {
        i: _UnknownThroughputStream(stage.rates[i], stage.laws[i].mean) for i in unsure
    }


class _UnknownThroughputStream(Stream):
    """Tasks in an overloaded level that may all get through, or may not."""

    def throughput(self) -> None:
        return None


def _runs_like_clockwork(stage: StationModel, level: int) -> bool:
    members = [index for members in stage.levels[: level + 1] for index in members]
    classes = [stage.model.classes[index] for index in members]
    laws = [stage.laws[index] for index in members]
    laws += [law for tasks in classes for law in (tasks.arrivals, tasks.batch) if law]
    return all(isinstance(law, Deterministic) for law in laws)


def _bounds(law: Distribution) -> tuple[float, float]:
    if isinstance(law, Deterministic | Empirical | Uniform | Triangular):
        return min(law.kinks()), max(law.kinks())
    if isinstance(law, Mixture):
        least, most = zip(*map(_bounds, law.parts), strict=True)
        return min(least), max(most)
    return 0.0, math.inf


def _never_waits(stage: StationModel) -> bool:
    """Whether each task is sure to find a server, as in D/D/c up to a load of 1."""
    if stage.servers == stage.capacity == math.inf:
        return True
    most = 0.0
    for tasks, law in zip(stage.model.classes, stage.laws, strict=True):
        gap, service = _bounds(tasks.arrivals)[0] if tasks.arrivals else 0.0, _bounds(law)[1]
        if gap == 0 or service == math.inf:
            return False
        batch = _bounds(tasks.batch)[1] if tasks.batch else 1
        most += batch * max(math.ceil(service / gap * (1 - ROUNDING)), 1)
    return most <= min(stage.servers, stage.capacity)


def _without_waits(stage: StationModel) -> StationSolution:
    streams = []
    for tasks, rate, law in zip(stage.model.classes, stage.rates, stage.laws, strict=True):
        regular = isinstance(tasks.arrivals, Deterministic) and isinstance(law, Deterministic)
        alone = stage.servers == 1  # then there is never more than one
        number = TwoPointNumber(rate * law.mean) if alone or (regular and not tasks.batch) else None
        streams.append(NoWaitStream(rate, law, number=number))
    total: Occupancy | None = UnboundedOccupancy() if stage.load() == math.inf else None
    return StationSolution(stage.model, streams, total)


SOLVER = Solver(
    "flow-balance",
    "exact",
    "Little 1961; Loynes 1962",
    COMMON_FEATURES
    | _LOSSES
    | {"servers", "infinite_servers", "general_arrivals", "general_service", "batch"},
    solve,
)
