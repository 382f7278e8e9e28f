"""The solvers `mg1` (Pollaczek-Khinchine) and `mg1-priority` (Cobham, Gaver).

They cover Poisson classes with any service times at one server with unlimited capacity.
"""

import math

from qcli.analytic.single_station.station_model import COMMON_FEATURES, StationModel
from qcli.analytic.solver import Solver
from qcli.analytic.station import StationSolution, UnboundedOccupancy
from qcli.errors import NotApplicableError
from qcli.model.core import Model


def _one_level(model: Model) -> StationSolution:
    station = StationModel.of(model)
    if len(station.levels) > 1:
        raise NotApplicableError("the classes have priorities")
    return _solve(station)


def _priorities(model: Model) -> StationSolution:
    station = StationModel.of(model)
    if len(station.levels) == 1:
        raise NotApplicableError("no class has priority over another")
    return _solve(station)


def _solve(station: StationModel) -> StationSolution:
    if station.load() == math.inf:
        raise NotApplicableError("the mean service time is infinite")
    if station.repeats_work:
        from qcli.analytic.single_station.mg1.preemptive_repeat import (
            solve_preemptive_repeat as solve,
        )
    elif station.discipline == "sjf":
        from qcli.analytic.single_station.mg1.sjf import solve_sjf as solve
    else:
        from qcli.analytic.single_station.mg1.priority_levels import solve_levels as solve
    by_class, number = solve(station)
    streams = [by_class[index] for index in range(len(station.services))]
    totals = {"utilization": 1.0} if isinstance(number, UnboundedOccupancy) else None
    return StationSolution(station.model, streams, number, totals=totals)


_FEATURES = COMMON_FEATURES | {"general_service"}
SOLVERS = (
    Solver(
        "mg1",
        "exact",
        "Pollaczek (1930); Khinchine (1932)",
        _FEATURES,
        _one_level,
        covers="M/G/1 with any classes and discipline",
        page="one-station.md",
    ),
    Solver(
        "mg1-priority",
        "exact",
        "Cobham (1954); Gaver (1962)",
        _FEATURES,
        _priorities,
        covers="M/G/1 with priorities and preemption",
        page="one-station.md",
    ),
)
