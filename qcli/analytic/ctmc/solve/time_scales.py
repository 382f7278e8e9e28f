"""The time scales of a model's activities. A slow activity can matter even if it is very rare."""

from collections.abc import Iterator

import numpy as np

from qcli.analytic.ctmc.build.state_encoding import StateEncoding
from qcli.analytic.ctmc.build.task_kinds import RouteAutomaton, SparsePhaseType
from qcli.analytic.ctmc.build.transitions import StateRows
from qcli.model.core import Model
from qcli.model.distributions import Exponential
from qcli.numerics.arrays import Floats


def shortest_service(model: Model) -> float:
    """The least mean service time of any visit."""
    return min((kind.service.mean for kind in RouteAutomaton(model).kinds), default=1.0)


def longest_holding_time(model: Model) -> float:
    """The greatest mean remaining time of any service or repair, from any phase."""
    return max(_holding_times(model), default=0.0)


def longest_activity(model: Model) -> float:
    """As `longest_holding_time`, but including retry times and phased think and arrival times."""
    delays = [tasks.retry.after for tasks in model.classes if tasks.retry]
    for tasks in model.classes:
        # An exponential think or interarrival time has no memory, so it slows nothing down.
        times = (tasks.think, tasks.arrivals)
        delays += [time for time in times if time and not isinstance(time, Exponential)]
    phases = [
        SparsePhaseType.of(time, "a delay") for time in delays if time.mean and time.phase_type()
    ]
    return max([longest_holding_time(model), *(max(delay.remaining) for delay in phases)])


def holding_times(encoding: StateEncoding, rows: StateRows, station: int | None = None) -> Floats:
    """In each state, the greatest mean remaining time of the services and repairs in progress."""
    longest = np.zeros(len(rows))
    for node in encoding.nodes if station is None else [encoding.nodes[station]]:
        for line in (node.down, node.overtime, *(level.serving for level in node.levels.values())):
            for token, column in line.column.items():
                if node.repair and token.repair is not None:
                    time = node.repair.remaining[token.repair]
                else:
                    service = encoding.kinds[token.kind].service
                    time = service.remaining[token.phase] / node.groups[token.group].speed
                longest = np.maximum(longest, time * (rows[:, column] > 0))
    return longest


def _holding_times(model: Model) -> Iterator[float]:
    for kind in RouteAutomaton(model).kinds:
        speed = min((group.speed for group in model.stations[kind.station].groups), default=1.0)
        yield max(kind.service.remaining) / speed
    for station in model.stations:
        if station.breakdowns:
            yield max(SparsePhaseType.of(station.breakdowns.repair, "the repair time").remaining)
