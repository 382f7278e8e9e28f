"""M/G/1 with Cobham's (1954) priorities, for disciplines that ignore service times.

Preemption, if any, is preemptive-resume. With one level this is the Pollaczek-Khinchine queue.
"""

from dataclasses import replace

from qcli.analytic.single_station.delay_cycle.analysis import DelayCycle, level_delay_cycles
from qcli.analytic.single_station.delay_cycle.streams import (
    NonPreemptedStream,
    PreemptiveResumeStream,
)
from qcli.analytic.single_station.mg1.number_in_system import MG1ClassNumber, MG1PriorityNumber
from qcli.analytic.single_station.mmc.birth_death import mmc_streams
from qcli.analytic.single_station.mmc.erlang import MMcNumber
from qcli.analytic.single_station.overload import overloaded_streams, stable_levels
from qcli.analytic.single_station.station_model import StationModel
from qcli.analytic.single_station.streams import BusyOrIdle, MeansOnlyStream
from qcli.analytic.station import Occupancy, Stream, UnboundedOccupancy

# The streams by class index, and the total number in system.
MG1Result = tuple[dict[int, Stream], Occupancy]


class _MG1RandomOrder(MeansOnlyStream):
    """A class in a single level served in random order. The second moment is from Takács (1963)."""

    def __init__(self, fcfs: NonPreemptedStream, number: Occupancy) -> None:
        wait, delay_probability = fcfs.mean_wait(), fcfs.delay_probability
        super().__init__(fcfs.arrival_rate, fcfs.mean_service, wait, delay_probability, number)
        self.fcfs = fcfs

    def wait_second_moment(self) -> float:
        mean, variance = self.fcfs.cycle.moments
        return (variance + mean**2) / (1 - self.fcfs.cycle.own.load / 2)

    def response_variance(self) -> float | None:
        variance = self.wait_variance()
        return None if variance is None else variance + self.fcfs.service.variance


def solve_levels(station: StationModel) -> MG1Result:
    """Solve each stable level by its delay cycle, and the other levels as overloaded."""
    streams: dict[int, Stream] = {}
    stable = list(level_delay_cycles(station))
    for members, cycle in zip(station.levels, stable, strict=False):
        streams.update(zip(members, _level_streams(station, members, cycle), strict=True))
    if len(stable) == len(station.levels):
        return streams, _total_number(station, stable)
    _, spare = stable_levels(station)
    streams |= overloaded_streams(station, len(stable), spare, 1 - spare)
    return streams, UnboundedOccupancy()


def _stream(station: StationModel, index: int, cycle: DelayCycle) -> NonPreemptedStream:
    rate, service = station.rates[index], station.services[index]
    if cycle.preemptive and cycle.overtaking.count:
        return PreemptiveResumeStream(rate, service, cycle)
    return NonPreemptedStream(rate, service, cycle)


def _level_streams(station: StationModel, members: list[int], cycle: DelayCycle) -> list[Stream]:
    if station.discipline == "ps":
        return _processor_sharing_streams(station, members, cycle)
    if station.starts_on_arrival and cycle.higher.count:
        return [_preemptive_lcfs_lower_stream(station, index, cycle) for index in members]
    lcfs_cycle = replace(cycle, lcfs=True) if station.discipline == "lcfs" else None
    streams: list[Stream] = []
    for index in members:
        fcfs = _stream(station, index, cycle)
        # The order within a level makes no difference to the numbers, unless it preempts.
        number = MG1ClassNumber(fcfs, only_class=len(station.services) == 1)
        if station.discipline == "random" and not cycle.higher.count + cycle.lower.count:
            streams.append(_MG1RandomOrder(fcfs, number))
        elif station.discipline == "random":
            rate, mean, wait = fcfs.arrival_rate, fcfs.mean_service, fcfs.mean_wait()
            streams.append(MeansOnlyStream(rate, mean, wait, fcfs.delay_probability, number))
        else:
            stream = _stream(station, index, lcfs_cycle) if lcfs_cycle else fcfs
            if station.starts_on_arrival:
                stream.number = _preemptive_lcfs_number(station, index, cycle)
            else:
                stream.number = number
            streams.append(stream)
    return streams


def _preemptive_lcfs_number(station: StationModel, index: int, cycle: DelayCycle) -> Occupancy:
    """Return the top level's number in system under preemptive LCFS, which is that of M/M/1."""
    load = cycle.own.load
    return MMcNumber(1, load, load, station.load([index]) / load if load else 1.0)


def _preemptive_lcfs_lower_stream(station: StationModel, index: int, cycle: DelayCycle) -> Stream:
    """Return the stream of a class below the top level under preemptive LCFS.

    A task that arrives while a higher level is in service waits behind all the preempted tasks. Its
    mean wait follows from work conservation: the level's mean work is the same in every discipline.
    """
    above, own = cycle.higher, cycle.own
    held = above.second + above.load * own.second / (1 - own.load) if above.load else 0.0
    start = held / (2 * (1 - above.load) * (1 - above.load - own.load))
    slowdown = (above.load + own.load - above.load * own.load) / (1 - above.load) / (1 - own.load)
    mean = station.services[index].mean
    return MeansOnlyStream(station.rates[index], mean, start + mean * slowdown, above.load)


def _processor_sharing_streams(
    station: StationModel, members: list[int], cycle: DelayCycle
) -> list[Stream]:
    """Return a level's streams under processor sharing.

    Below the top level, the mean wait is known only for exponential service, where it equals
    FCFS's.
    """
    if not cycle.higher.count:
        load = cycle.own.load
        return mmc_streams(station, members, MMcNumber(1, load, load))
    memoryless = station.exponential_mean(members) is not None
    streams: list[Stream] = []
    for index in members:
        fcfs = _stream(station, index, cycle)
        wait, number = (fcfs.mean_wait(), MG1ClassNumber(fcfs)) if memoryless else (None, None)
        rate, mean = fcfs.arrival_rate, fcfs.mean_service
        streams.append(MeansOnlyStream(rate, mean, wait, cycle.higher.load, number))
    return streams


def _total_number(station: StationModel, stable: list[DelayCycle]) -> Occupancy:
    """Return the number in system of all classes together."""
    levels, load = [cycle.own for cycle in stable], station.load()
    if station.exponential_mean() or (station.starts_on_arrival and len(levels) == 1):
        return MMcNumber(1, load, load)
    if station.starts_on_arrival and not all(map(station.exponential_mean, station.levels)):
        return BusyOrIdle(load)
    if len(levels) == 1:
        pooled = NonPreemptedStream(levels[0].rate, levels[0].service, stable[0])
        return MG1ClassNumber(pooled, only_class=True)
    return MG1PriorityNumber(levels, preemptive=station.preemption != "none")
