"""Finding a station that is overloaded although the standards hold."""

import math

from qcli.decide.core.evaluator import SHORT_RUN, Evaluator
from qcli.decide.core.evidence import exact_answers
from qcli.decide.core.stability import OVERLOAD_THRESHOLD, exact_bottleneck, offered_loads
from qcli.measures.query import Query
from qcli.model.core import Model, Standard, Station
from qcli.model.measure_registry import Measure
from qcli.text.wording import quoted

_BACKLOG = Measure("mean_queue")
_INFINITE_IN_OVERLOAD = {"mean_wait", "mean_response", "mean_queue", "mean_number"}


def overloaded_station(judge: Evaluator, model: Model) -> str | None:
    """A station whose queue grows without bound in a model that meets its standards, if any.

    It may raise `OutOfTimeError`, as the queues are solved or simulated if flows cannot tell.
    """
    if filling := exact_bottleneck(model):
        return filling.station if filling.load and filling.load <= OVERLOAD_THRESHOLD else None
    queries = [Query(_BACKLOG, each.name) for each in model.stations if _may_grow(model, each)]
    if not queries:
        return None
    with judge.solving():
        answers, unsolved = exact_answers(model, queries)
    if unsolved and all(answer.value != math.inf for answer in answers.values()):
        judge.check_time()
        answers = judge.weigh(model, [], 1, SHORT_RUN, beside=unsolved).answers
        judge.check_time()
    return next((f.station for f, answer in answers.items() if answer.value == math.inf), None)


def overload_text(station: str, *, already: bool = False) -> str:
    """The words for an overload that no standard shows, as a clause without a full stop."""
    state = "already overloaded" if already else "overloaded"
    return f"{quoted(station)} is {state}: a queue that no standard covers grows without bound"


def nominal_saturating_load(model: Model) -> float:
    """A heuristic: the load at which some station is offered as much work as it has servers."""
    loads = (
        (station.shifts.mean if station.shifts else station.servers) / work
        for station, work in zip(model.stations, offered_loads(model), strict=True)
        if work and _may_grow(model, station)
    )
    return min(loads, default=math.inf)


def _may_grow(model: Model, station: Station) -> bool:
    if model.horizon or station.servers == math.inf or station.capacity is not None:
        return False
    if any(_limits_queue(model, standard, station) for standard in model.standards):
        return False
    return not all(
        tasks.population or (tasks.patience and tasks.expires != "unnoticed")
        for tasks in model.classes
    )


def _limits_queue(model: Model, standard: Standard, station: Station) -> bool:
    return (
        standard.measure.kind in _INFINITE_IN_OVERLOAD
        and standard.maximum is not None
        and standard.station in (None, station.name)
        and (standard.task_class is None or len(model.classes) == 1)
    )
