"""M/G/1 level by level, where the order is blind to the lengths of tasks and no work is lost."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate

from qcli.analytic.single_station.budget import InversionBudget
from qcli.analytic.single_station.delay_cycle.analysis import DelayCycle
from qcli.analytic.single_station.delay_cycle.streams import (
    MeansOnlyStream,
    NonPreemptedStream,
    PreemptiveResumeStream,
)
from qcli.analytic.single_station.delay_cycle.traffic import PoissonTraffic
from qcli.analytic.single_station.mg1.number_in_system import MG1ClassNumber, MG1PriorityNumber
from qcli.analytic.single_station.mmc.birth_death import mmc_streams
from qcli.analytic.single_station.mmc.erlang import MMcNumber
from qcli.analytic.single_station.overload import overloaded_streams, stable_levels
from qcli.analytic.single_station.station_model import StationModel
from qcli.analytic.single_station.streams import BusyOrIdle
from qcli.analytic.station import Occupancy, Stream, UnboundedOccupancy

MG1Result = tuple[dict[int, Stream], Occupancy]


class _MG1RandomOrder(MeansOnlyStream):
    """One level in random order, whose second moment is Takács's (1963)."""

    def __init__(self, in_order: NonPreemptedStream, number: Occupancy) -> None:
        wait, delayed = in_order.mean_wait(), in_order.delayed
        super().__init__(in_order.arrival_rate, in_order.mean_service, wait, delayed, number)
        self.in_order = in_order

    def wait_second_moment(self) -> float:
        mean, variance = self.in_order.position.moments
        return (variance + mean**2) / (1 - self.in_order.position.own.load / 2)

    def response_variance(self) -> float | None:
        variance = self.wait_variance()
        return None if variance is None else variance + self.in_order.law.variance


def traffic_of(stage: StationModel, members: list[int], share: float = 1.0) -> PoissonTraffic:
    return PoissonTraffic((stage.rates[index] * share, stage.laws[index]) for index in members)


def level_delay_cycles(stage: StationModel) -> Iterator[DelayCycle]:
    """Of each level that keeps up, were it served in order of arrival."""
    stable, spare = stable_levels(stage)
    preemptive = stage.preemption != "none"
    served = [traffic_of(stage, members) for members in stage.levels[:stable]]
    rest = PoissonTraffic()
    if stable < len(stage.levels) and not preemptive:
        members = stage.levels[stable]
        rest = traffic_of(stage, members, spare / stage.load(members))
    blocking = [] if preemptive else served[:0:-1]
    lower = list(accumulate(blocking, initial=rest))
    effort = InversionBudget(stage)
    for own, higher in zip(served, accumulate(served, initial=PoissonTraffic()), strict=False):
        yield DelayCycle(
            higher, own, rest if preemptive else lower.pop(), effort, False, preemptive
        )


def solve_levels(stage: StationModel) -> MG1Result:
    streams: dict[int, Stream] = {}
    stable = list(level_delay_cycles(stage))
    for members, position in zip(stage.levels, stable, strict=False):
        streams.update(zip(members, _level(stage, members, position), strict=True))
    if len(stable) == len(stage.levels):
        return streams, _total_number(stage, stable)
    _, spare = stable_levels(stage)
    return streams | overloaded_streams(stage, len(stable), spare, 1 - spare), UnboundedOccupancy()


def _stream(stage: StationModel, index: int, position: DelayCycle) -> NonPreemptedStream:
    kind = (
        PreemptiveResumeStream
        if position.preemptive and position.overtaking.count
        else NonPreemptedStream
    )
    return kind(stage.rates[index], stage.laws[index], position)


def _level(stage: StationModel, members: list[int], position: DelayCycle) -> list[Stream]:
    if stage.discipline == "ps":
        return _shared(stage, members, position)
    if stage.serves_newcomers and position.higher.count:
        return [_stacked_below(stage, index, position) for index in members]
    newest_first = replace(position, newest_first=True) if stage.discipline == "lcfs" else None
    streams: list[Stream] = []
    for index in members:
        in_order = _stream(stage, index, position)
        # The order within a level makes no difference to the numbers, unless it preempts.
        number = MG1ClassNumber(in_order, alone=len(stage.laws) == 1)
        if stage.discipline == "random" and not position.higher.count + position.lower.count:
            streams.append(_MG1RandomOrder(in_order, number))
        elif stage.discipline == "random":
            wait = in_order.mean_wait()
            streams.append(
                MeansOnlyStream(
                    stage.rates[index], in_order.law.mean, wait, in_order.delayed, number
                )
            )
        else:
            stream = _stream(stage, index, newest_first) if newest_first else in_order
            stream.number = _stacked(stage, index, position) if stage.serves_newcomers else number
            streams.append(stream)
    return streams


def _stacked(stage: StationModel, index: int, position: DelayCycle) -> Occupancy:
    load = position.own.load
    return MMcNumber(1, load, load, stage.load([index]) / load if load else 1.0)


def _stacked_below(stage: StationModel, index: int, position: DelayCycle) -> Stream:
    """A task that comes while a higher level is served waits behind all that were preempted. Its
    mean wait is what makes the level's mean work come out as it does in every other order."""
    above, own = position.higher, position.own
    held = above.second + above.load * own.second / (1 - own.load) if above.load else 0.0
    start = held / (2 * (1 - above.load) * (1 - above.load - own.load))
    slowing = (above.load + own.load - above.load * own.load) / (1 - above.load) / (1 - own.load)
    mean = stage.laws[index].mean
    return MeansOnlyStream(stage.rates[index], mean, start + mean * slowing, above.load)


def _shared(stage: StationModel, members: list[int], position: DelayCycle) -> list[Stream]:
    """Below the top level, the mean is known only where every order gives the same."""
    if not position.higher.count:
        load = position.own.load
        return mmc_streams(stage, members, MMcNumber(1, load, load))
    memoryless = stage.exponential_mean(members) is not None
    streams: list[Stream] = []
    for index in members:
        in_order = _stream(stage, index, position)
        wait, number = (
            (in_order.mean_wait(), MG1ClassNumber(in_order)) if memoryless else (None, None)
        )
        delayed = position.higher.load
        streams.append(
            MeansOnlyStream(stage.rates[index], in_order.law.mean, wait, delayed, number)
        )
    return streams


def _total_number(stage: StationModel, stable: list[DelayCycle]) -> Occupancy:
    levels, load = [position.own for position in stable], stage.load()
    if stage.exponential_mean() or (stage.serves_newcomers and len(levels) == 1):
        return MMcNumber(1, load, load)
    if stage.serves_newcomers and not all(map(stage.exponential_mean, stage.levels)):
        return BusyOrIdle(load)
    if len(levels) == 1:
        return MG1ClassNumber(
            NonPreemptedStream(levels[0].rate, levels[0].law, stable[0]), alone=True
        )
    return MG1PriorityNumber(levels, preemptive=stage.preemption != "none")
