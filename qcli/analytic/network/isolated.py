"""Stations that can be taken out of a network and passed to the single-station solvers.

This is exact if a station is on no loop and its input comes from outside or from quasi-reversible
stations, whose departures are Poisson (Burke's theorem; Kelly 1979).
"""

from dataclasses import replace

import numpy as np

from qcli.analytic.network.product_form.conditions import NetworkStructure, is_poisson
from qcli.analytic.network.traffic.routes import OUTSIDE
from qcli.analytic.solver import SubmodelSolver
from qcli.measures.query import Query
from qcli.model.core import Model, TaskClass
from qcli.model.distributions import Exponential
from qcli.model.measure_registry import Measure
from qcli.numerics.arrays import Ints

_MAX_VISIT_TYPES = 200


class IsolatedStation:
    """A single-station model with a class for each visit type, named by its number."""

    def __init__(self, model: Model, solve: SubmodelSolver) -> None:
        self.model, self._solutions = model, solve(model)

    def value(
        self, measure: Measure, visit_type: int | None = None, place: str | None = None
    ) -> float | None:
        """Return the exact value of a measure, or None. `place` may name a server group."""
        name = place or self.model.stations[0].name
        query = Query(measure, name, None if visit_type is None else str(visit_type))
        return self._solutions.answers([query])[query].value

    def times(self, types: Ints) -> list[tuple[float, float]] | None:
        """Return the exact mean wait and response of each type, or None if any is unknown."""
        measures = Measure("mean_wait"), Measure("mean_response")
        queries = [
            Query(measure, None, str(visit_type)) for visit_type in types for measure in measures
        ]
        answers = self._solutions.answers(queries)
        values = [answers[query].value for query in queries]
        known = [value for value in values if value is not None]
        return list(zip(known[::2], known[1::2], strict=True)) if known == values else None


def isolate(
    structure: NetworkStructure, index: int, solve: SubmodelSolver
) -> IsolatedStation | None:
    """Return a station as a single-station model, or None if that would not be exact."""
    model, visits = structure.model, structure.visits
    station, types = model.stations[index], visits.at(index)
    rates = structure.loads.flows.arrival_rates[types]
    if not structure.isolable[index] or station.interrupt_cost or len(types) > _MAX_VISIT_TYPES:
        return None
    if not (len(types) and rates.all() and visits.mean[types].all()):
        return None
    classes = {
        int(visit_type): TaskClass(
            str(visit_type),
            priority=int(visits.priority[visit_type]),
            arrivals=Exponential(float(1 / rate)),
            service=visits.distribution(visit_type),
        )
        for visit_type, rate in zip(types, rates, strict=True)
    }
    transfers = structure.transfers
    external = transfers.origins == OUTSIDE
    for owner in np.unique(transfers.classes[external & (transfers.targets == index)]):
        tasks = model.classes[owner]
        if not is_poisson(tasks):
            own = types[np.isin(types, np.flatnonzero(visits.owner == owner))].tolist()
            entries = transfers.targets[external & (transfers.classes == owner)]
            share = structure.loads.flows.arrival_rates[own[0]] / tasks.arrival_rate
            if len(own) > 1 or abs(share - 1) >= 1e-12 or (entries != index).any():
                return None  # the solvers cannot describe a thinned renewal stream
            classes[own[0]] = replace(classes[own[0]], arrivals=tasks.arrivals, batch=tasks.batch)
    # The service distributions already include the speed (with groups, the mean speed).
    speed = float(station.speed / visits.speeds[index])
    single = replace(station, speed=speed, service=None, next=(), priorities="obey")
    return IsolatedStation(Model((single,), tuple(classes.values())), solve)
