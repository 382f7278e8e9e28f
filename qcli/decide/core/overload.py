"""Finding a station that is overloaded although the standards hold."""

import math

from qcli.decide.core.evaluator import SHORT_RUN, Evaluator
from qcli.decide.core.evidence import exact_answers
from qcli.decide.core.stability import OVERLOAD_THRESHOLD, exact_bottleneck, offered_loads
from qcli.measures.query import Query
from qcli.model.core import Model, Standard, Station
from qcli.model.measure_registry import Measure

_MEAN_QUEUE = Measure("mean_queue")
# These means are infinite as soon as any queue that they cover is. A percentile need not be.
_INFINITE_IN_OVERLOAD = {"mean_wait", "mean_response", "mean_queue", "mean_number"}


def overloaded_station(evaluator: Evaluator, model: Model) -> str | None:
    """The name of an unstable station in a model that meets its standards, if there is one.

    Where the traffic equations cannot tell, the queues are solved or simulated, which may raise
    `OutOfTimeError`.
    """
    if bottleneck := exact_bottleneck(model):
        is_overloaded = bottleneck.load and bottleneck.load <= OVERLOAD_THRESHOLD
        return bottleneck.station if is_overloaded else None
    queries = [Query(_MEAN_QUEUE, each.name) for each in model.stations if _may_grow(model, each)]
    if not queries:
        return None
    with evaluator.solving():
        answers, unsolved = exact_answers(model, queries)
    if unsolved and all(answer.value != math.inf for answer in answers.values()):
        evaluator.check_time()
        answers = evaluator.evaluate(model, [], 1, SHORT_RUN, also=unsolved).answers
        evaluator.check_time()
    return next((q.station for q, answer in answers.items() if answer.value == math.inf), None)


def nominal_saturating_load(model: Model) -> float:
    """A heuristic: the load at which some station's offered load equals its number of servers."""
    loads = (
        (station.shifts.mean if station.shifts else station.servers) / work
        for station, work in zip(model.stations, offered_loads(model), strict=True)
        if work and _may_grow(model, station)
    )
    return min(loads, default=math.inf)


def _may_grow(model: Model, station: Station) -> bool:
    """Whether the station's queue could grow without bound while the standards hold."""
    if model.horizon or station.servers == math.inf or station.capacity is not None:
        return False
    if any(_limits_queue(model, standard, station) for standard in model.standards):
        return False
    return not all(
        tasks.population or (tasks.patience and tasks.expires != "unnoticed")
        for tasks in model.classes
    )


def _limits_queue(model: Model, standard: Standard, station: Station) -> bool:
    """Whether the standard would fail if the station's queue grew without bound."""
    return (
        standard.measure.kind in _INFINITE_IN_OVERLOAD
        and standard.maximum is not None
        and standard.station in (None, station.name)
        and (standard.task_class is None or len(model.classes) == 1)
    )
