"""A station that can be cut out of its network and handed to the solvers of one station."""

from dataclasses import replace

import numpy as np

from qcli.analytic.network.product_form.conditions import NetworkStructure, is_poisson
from qcli.analytic.network.traffic.routes import OUTSIDE
from qcli.analytic.selector import SolverSelector
from qcli.measures.query import Query
from qcli.model.core import Model, TaskClass
from qcli.model.distributions import Exponential
from qcli.model.measure_registry import Measure
from qcli.numerics.arrays import Ints

_MAX_VISIT_TYPES = 200


class IsolatedStation:
    """It has a class for each kind of visit, named by its number."""

    def __init__(self, model: Model) -> None:
        self.model, self._solutions = model, SolverSelector(model, exact_only=True)

    def value(
        self, measure: Measure, visit_type: int | None = None, place: str | None = None
    ) -> float | None:
        """The exact value, if there is one."""
        name = place or self.model.stations[0].name
        query = Query(measure, name, None if visit_type is None else str(visit_type))
        return self._solutions.answers([query])[query].value

    def times(self, types: Ints) -> list[tuple[float, float]] | None:
        """The exact mean wait and mean response of each kind of visit, if all have them."""
        measures = Measure("mean_wait"), Measure("mean_response")
        queries = [
            Query(measure, None, str(visit_type)) for visit_type in types for measure in measures
        ]
        answers = self._solutions.answers(queries)
        values = [answers[query].value for query in queries]
        known = [value for value in values if value is not None]
        return list(zip(known[::2], known[1::2], strict=True)) if known == values else None


def isolate(structure: NetworkStructure, index: int) -> IsolatedStation | None:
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
    for owner in np.unique(
        transfers.classes[(transfers.origins == OUTSIDE) & (transfers.targets == index)]
    ):
        tasks = model.classes[owner]
        if not is_poisson(tasks):
            own = [
                visit_type
                for visit_type in types[types < len(visits.owner)]
                if visits.owner[visit_type] == owner
            ]
            entries = transfers.targets[
                (transfers.origins == OUTSIDE) & (transfers.classes == owner)
            ]
            is_unsplit = (
                abs(structure.loads.flows.arrival_rates[own[0]] / tasks.arrival_rate - 1) < 1e-12
            )
            if len(own) > 1 or not is_unsplit or (entries != index).any():
                return None  # a stream that is split by chance is not one that they know
            classes[own[0]] = replace(classes[own[0]], arrivals=tasks.arrivals, batch=tasks.batch)
    # The laws of the visits already hold the speed, and with groups the mean of theirs.
    speed = float(station.speed / visits.speeds[index])
    single = replace(station, speed=speed, service=None, next=(), priorities="obey")
    return IsolatedStation(Model((single,), tuple(classes.values())))
