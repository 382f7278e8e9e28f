"""A station that can be cut out of its network and handed to the solvers of one station."""

from dataclasses import replace

import numpy as np

from qcli.analytic.network.product_form.conditions import Structure, is_poisson
from qcli.analytic.network.traffic.routes import OUTSIDE
from qcli.analytic.selector import SolverSelector
from qcli.measures.query import Query
from qcli.model.core import Model, TaskClass
from qcli.model.distributions import Exponential
from qcli.model.measure_registry import Measure
from qcli.numerics.arrays import Ints

_MOST_KINDS = 200


class Isolated:
    """It has a class for each kind of visit, named by its number."""

    def __init__(self, model: Model) -> None:
        self.model, self._solutions = model, SolverSelector(model, exact_only=True)

    def value(
        self, measure: Measure, kind: int | None = None, place: str | None = None
    ) -> float | None:
        """The exact value, if there is one."""
        name = place or self.model.stations[0].name
        query = Query(measure, name, None if kind is None else str(kind))
        return self._solutions.answers([query])[query].value

    def times(self, kinds: Ints) -> list[tuple[float, float]] | None:
        """The exact mean wait and mean response of each kind of visit, if all have them."""
        measures = Measure("mean_wait"), Measure("mean_response")
        queries = [Query(measure, None, str(kind)) for kind in kinds for measure in measures]
        answers = self._solutions.answers(queries)
        values = [answers[query].value for query in queries]
        known = [value for value in values if value is not None]
        return list(zip(known[::2], known[1::2], strict=True)) if known == values else None


def isolate(structure: Structure, index: int) -> Isolated | None:
    model, visits = structure.model, structure.visits
    station, kinds = model.stations[index], visits.at(index)
    rates = structure.loads.flows.arrival_rates[kinds]
    if not structure.on_its_own[index] or station.interrupt_cost or len(kinds) > _MOST_KINDS:
        return None
    if not (len(kinds) and rates.all() and visits.mean[kinds].all()):
        return None
    classes = {
        int(kind): TaskClass(
            str(kind),
            priority=int(visits.priority[kind]),
            arrivals=Exponential(float(1 / rate)),
            service=visits.law(kind),
        )
        for kind, rate in zip(kinds, rates, strict=True)
    }
    moves = structure.moves
    for owner in np.unique(moves.classes[(moves.origins == OUTSIDE) & (moves.targets == index)]):
        tasks = model.classes[owner]
        if not is_poisson(tasks):
            own = [kind for kind in kinds[kinds < len(visits.owner)] if visits.owner[kind] == owner]
            entries = moves.targets[(moves.origins == OUTSIDE) & (moves.classes == owner)]
            whole = (
                abs(structure.loads.flows.arrival_rates[own[0]] / tasks.arrival_rate - 1) < 1e-12
            )
            if len(own) > 1 or not whole or (entries != index).any():
                return None  # a stream that is split by chance is not one that they know
            classes[own[0]] = replace(classes[own[0]], arrivals=tasks.arrivals, batch=tasks.batch)
    # The laws of the visits already hold the speed, and with groups the mean of theirs.
    speed = float(station.speed / visits.speeds[index])
    alone = replace(station, speed=speed, service=None, next=(), priorities="obey")
    return Isolated(Model((alone,), tuple(classes.values())))
